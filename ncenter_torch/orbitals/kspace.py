"""Bands from real-space matrices, by dense solves."""

import warnings
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.sparse import BlockMatrix, checked_kpoints
from ncenter_torch.orbitals.spectra import MIN_OVERLAP, is_above
from ncenter_torch.settings import SHARE

NO_BAND = 1000.0
"""The energy (Hartree) that stands for a direction which is dropped from the overlap."""

MARGIN, TOLERANCE = 3.0, 1e-3
"""A band depends on the threshold if one that is so many times higher moves it by more than this (Hartree)."""

TAIL = 1e-4
"""An overlap whose weakest blocks are larger than this has not been cut off, but is meant as it is."""

_ELEMENTS = 2_000_000  # of H(k) and of its terms, held at a time


class Solution(NamedTuple):
    levels: Tensor  # (..., k, band)
    doubtful: Tensor  # (..., k, band): whether a level depends on the threshold
    vectors: Tensor | None  # (..., k, orbital, band), with cᴴ S c = 1, or zero for a dropped direction


def bands(
    hamiltonian: BlockMatrix, overlap: BlockMatrix | None, kpoints: ArrayLike | Tensor, threshold: float | None = None
) -> Tensor:
    """Solve H(k) c = ε S(k) c at fractional k-points, and return ε as (k, band), ascending.

    An error δ of H or S moves a band by δ/s, where s is the eigenvalue of S(k) along it. That makes ghost bands of
    the directions whose s is no larger than δ. So those below a threshold are dropped, and their bands come last,
    at `NO_BAND`. A warning names the bands that depend on this.

    The gradient with respect to the blocks is finite also where bands cross.

    Args:
        overlap: None if the basis is orthogonal.
        threshold: by default the overlap's `truncation_threshold`.
    """
    solution = solve_bands(hamiltonian, overlap, kpoints, threshold := chosen_threshold(overlap, threshold))
    warn_of_doubtful(solution.levels, solution.doubtful, threshold)
    return solution.levels


def is_band(energies: Any) -> Any:
    """Tell which of some energies belong to a band, and not to a dropped direction. They may have been shifted."""
    return energies < NO_BAND / 2


def chosen_threshold(overlap: BlockMatrix | None, given: float | None) -> float:
    if given is None:
        return MIN_OVERLAP if overlap is None else truncation_threshold(overlap)
    if not SHARE.accepts(given):
        raise InputError(f"the overlap threshold is {given!r}, but must be a number above 0 and below 1, such as 1e-4.")
    return float(given)


def truncation_threshold(overlap: BlockMatrix) -> float:
    """Return twice the error that cutting off S(T) leaves in S(k), but at least 10⁻⁶.

    The blocks that are missing add up to about as much, for each atom, as the weakest twentieth of those that are not.
    """
    error = 0.0
    for kind, values in overlap.values.items():
        if len(kind) == 2:
            weakest = values.detach().flatten(1).norm(dim=1).sort().values[: len(values) // 20 + 1]
            error += 2 * float(weakest[weakest < TAIL].sum()) / len(overlap.numbers)
    return max(2 * error, MIN_OVERLAP)


def solve_bands(
    hamiltonian: BlockMatrix,
    overlap: BlockMatrix | None,
    kpoints: ArrayLike | Tensor,
    threshold: float,
    with_vectors: bool = False,
) -> Solution:
    """Solve as `bands` does, without a warning."""
    cost = hamiltonian.shape[-1] ** 2 + sum(values.numel() for values in hamiltonian.values.values())
    parts = [
        solve_dense(hamiltonian.to_dense(part), overlap.to_dense(part) if overlap else None, threshold, with_vectors)
        for part in checked_kpoints(kpoints).split(max(1, _ELEMENTS // cost))
    ]
    levels, doubtful, vectors = zip(*parts, strict=True)
    return Solution(
        torch.cat(levels, dim=-2), torch.cat(doubtful, dim=-2), None if vectors[0] is None else torch.cat(vectors, -3)
    )


def solve_dense(matrix: Tensor, overlap: Tensor | None, threshold: float, with_vectors: bool = False) -> Solution:
    """Take H (..., k, n, n) and S (k, n, n)."""
    if overlap is None or is_above(overlap, MARGIN * threshold):
        levels, vectors = _eigenpairs(matrix, overlap, with_vectors)
        return Solution(levels, torch.zeros_like(levels, dtype=torch.bool), vectors)
    sizes, directions = torch.linalg.eigh(overlap.detach())
    least = (-sizes[..., :1]).clamp(max=0.01).clamp(min=threshold)  # an eigenvalue of -δ shows errors of at least δ
    levels, vectors = _within(matrix, overlap, directions, sizes >= least, with_vectors)
    others, _ = _within(matrix.detach(), overlap.detach(), directions, sizes >= MARGIN * least, False)
    return Solution(levels, ((levels - others).abs() > TOLERANCE) | ~is_band(levels), vectors)


def warn_of_doubtful(levels: Tensor, doubtful: Tensor, threshold: float) -> None:
    if doubtful.any():
        n_points = int(doubtful.any(dim=-1).reshape(-1, doubtful.shape[-2]).any(dim=0).sum())
        lowest = float(levels.detach()[doubtful].min())
        which = f"some bands from {lowest:.3f} Ha up depend on that" if is_band(lowest) else "no other band moves"
        message = (
            f"the overlap is nearly singular or not positive definite at {n_points} of the k-points. Directions below "
            f"the threshold {threshold:.2g} are dropped, with their bands at {NO_BAND:g} Ha, and {which}."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _within(
    matrix: Tensor, overlap: Tensor, directions: Tensor, kept: Tensor, with_vectors: bool
) -> tuple[Tensor, Tensor | None]:
    """Solve in the kept eigenvectors of S. The others are cut loose, so that all k-points have as many bands."""
    basis, loose = directions * kept[..., None, :], torch.diag_embed((~kept).double())
    matrix, overlap = basis.mH @ matrix @ basis + NO_BAND * loose, basis.mH @ overlap @ basis + loose
    levels, vectors = _eigenpairs(matrix, overlap, with_vectors)
    return levels.clamp(max=NO_BAND), None if vectors is None else basis @ vectors


def _eigenpairs(matrix: Tensor, overlap: Tensor | None, with_vectors: bool) -> tuple[Tensor, Tensor | None]:
    if overlap is None:
        return tuple(torch.linalg.eigh(matrix)) if with_vectors else (torch.linalg.eigvalsh(matrix), None)
    factor = torch.linalg.cholesky(overlap)
    matrix = torch.linalg.solve_triangular(factor, matrix, upper=False)
    levels, vectors = _eigenpairs(torch.linalg.solve_triangular(factor, matrix.mH, upper=False), None, with_vectors)
    return levels, None if vectors is None else torch.linalg.solve_triangular(factor.mH, vectors, upper=True)
