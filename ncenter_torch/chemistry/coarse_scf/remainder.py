"""Between a Fock matrix and what a model learns of it, F = F₁ + R + G[P(F) − P₁]. See `calculation`.

Matrices are (spin, n, n), in the Löwdin basis.
"""

import numpy as np

from ncenter_torch.chemistry.coarse_scf.filling import fill
from ncenter_torch.chemistry.coarse_scf.outcome import Outcome
from ncenter_torch.chemistry.coarse_scf.relaxation import relax
from ncenter_torch.chemistry.coarse_scf.response import Response

TOLERANCE = 3e-5
"""Hartree. The levels end several times closer than this."""


def response_to(response: Response, fock: np.ndarray, coarse_density: np.ndarray) -> Outcome:
    """Return G[P(F) − P₁] for a true F: the part of it that a model need not learn."""
    fillings = list(map(fill, fock, response.n_occupied))
    change = np.stack([filling.density() for filling in fillings]) - coarse_density
    return Outcome.of(response(change), 0.0, fillings, coarse_density)


def relax_prediction(response: Response, fock: np.ndarray, coarse_density: np.ndarray) -> Outcome:
    """Return the solution F, given F₁ + R."""
    tolerance = TOLERANCE / 10 if response.dtype == np.float64 else TOLERANCE
    relaxed = relax(response, fock, coarse_density, tolerance)
    return Outcome.of(relaxed.fock, relaxed.residual, relaxed.fillings, coarse_density)
