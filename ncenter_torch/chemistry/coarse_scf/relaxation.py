"""Solving F = F₀ + G[P(F) − P₀] for the linear response G. Matrices are (spin, n, n), in the Löwdin basis."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ncenter_torch.chemistry.coarse_scf.filling import Filling, fill, rebalance
from ncenter_torch.chemistry.coarse_scf.response import Response

MAX_STEPS = 60
HISTORY = 8
MIXING = 0.6


class Relaxed(NamedTuple):
    """`fock` is F₀ + G[`density` − P₀] exactly, and `density` is nearly that of `fock`."""

    fock: np.ndarray
    density: np.ndarray
    fillings: list[Filling]
    residual: float  # the `_size` of the change that one more step would make


class _Step(NamedTuple):
    """A change ΔP of the density with its G[ΔP], and the residual from which it was made."""

    change: np.ndarray
    shift: np.ndarray
    residual: np.ndarray


def relax(
    response: Response, start: np.ndarray, reference: np.ndarray, tolerance: float, from_atoms: bool = False
) -> Relaxed:
    """Take Anderson steps from F₀ = `start` and P₀ = `reference`, until the residual is below `tolerance`.

    If that does not happen within `MAX_STEPS`, the result is the step that came closest.

    Args:
        from_atoms: P₀ is that of free atoms, whose occupations are no guide to the molecule's.
    """
    history: deque[_Step] = deque(maxlen=HISTORY)
    change, shift = np.zeros_like(start), np.zeros_like(start)
    best = Relaxed(start, reference, [], np.inf)
    for count in range(MAX_STEPS):
        fillings = list(map(fill, start + shift, response.n_occupied))
        if count or not from_atoms:
            repulsion = response.coulomb_gamma / len(fillings)
            fillings = [
                rebalance(*own, repulsion, response.starts) for own in zip(fillings, reference + change, strict=True)
            ]
        density = np.stack([filling.density() for filling in fillings])
        residual = response(density - reference - change)
        size = _size(residual, response.starts)
        if size < best.residual:
            best = Relaxed(start + shift + residual, density, fillings, size)
        if size < tolerance:
            break
        mixed = change + MIXING * (density - reference - change), shift + MIXING * residual, residual
        history.append(_Step(*(part.astype(response.dtype) for part in mixed)))
        change, shift = _extrapolate(history)
    return best


def _size(residual: np.ndarray, starts: np.ndarray) -> float:
    """Return the norm of a row, as a mean over the atom where it is largest. It does not depend on the orientation."""
    squares = np.add.reduceat(np.square(residual).sum(axis=-1), starts, axis=-1)
    return float(np.sqrt((squares / np.diff(starts, append=residual.shape[-1])).max()))


def _extrapolate(history: deque[_Step]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixture of the steps that has the least residual. Its weights add up to 1."""
    overlaps = np.array([[np.vdot(a.residual, b.residual) for a in history] for b in history], dtype=float)
    weights = np.linalg.solve(overlaps + 1e-5 * np.diag(overlaps.diagonal()), np.ones(len(history)))
    change, shift = np.zeros((2, *history[0].change.shape))
    for weight, step in zip(weights / weights.sum(), history, strict=True):
        change += weight * step.change
        shift += weight * step.shift
    return change, shift
