"""Between a Fock matrix and what a model learns of it, F = F₁ + R + G[P(F) − P₁]. See `calculation`.

Matrices are (spin, n, n), in the Löwdin basis.
"""

import numpy as np

from ncenter_torch.chemistry.coarse_scf.filling import Filling, fill
from ncenter_torch.chemistry.coarse_scf.outcome import Outcome
from ncenter_torch.chemistry.coarse_scf.relaxation import relax
from ncenter_torch.chemistry.coarse_scf.response import Response

TOLERANCE = 3e-5
"""Hartree. The levels end several times closer than this."""


def response_to(response: Response, fock: np.ndarray, coarse_density: np.ndarray) -> Outcome:
    """Return G[P(F) − P₁] for a true F: the part of it that a model need not learn."""
    fillings = list(map(fill, fock, response.n_occupied))
    change = np.stack([filling.density() for filling in fillings]) - coarse_density
    return Outcome(response(change), 0.0, _gap(response, fillings), _largest(change))


def relax_prediction(response: Response, fock: np.ndarray, coarse_density: np.ndarray) -> Outcome:
    """Return the solution F, given F₁ + R."""
    tolerance = TOLERANCE / 10 if response.dtype == np.float64 else TOLERANCE
    relaxed = relax(response, fock, coarse_density, tolerance)
    gap, moved = _gap(response, relaxed.fillings), _largest(relaxed.density - coarse_density)
    return Outcome(relaxed.fock, relaxed.residual, gap, moved)


def _gap(response: Response, fillings: list[Filling]) -> float:
    spins = zip(fillings, response.n_occupied, strict=True)
    return min((own.levels[n] - own.levels[n - 1] for own, n in spins if 0 < n < len(own.levels)), default=np.inf)


def _largest(change: np.ndarray) -> float:
    """Return a bound on the change in the occupation of any orbital, which is exact if it is large."""
    bound = float(np.linalg.norm(change, axis=(1, 2)).max())
    return bound if bound < Outcome.MAX_MOVED else float(np.abs(np.linalg.eigvalsh(change)).max())
