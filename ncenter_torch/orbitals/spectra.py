"""Orthogonalisation, energy levels and density matrices. Matrices may have leading batch dimensions."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ncenter_torch.errors import InputError

MAX_CONDITION = 1e8
"""An overlap with a larger condition number gives a warning."""

MIN_OVERLAP = 1e-6
"""As in PySCF, orbitals lie in the eigenvectors of the overlap whose eigenvalues are larger than this."""


def overlap_power(overlap: Tensor, power: float) -> Tensor:
    """Return the symmetric matrix S^power."""
    values, vectors = torch.linalg.eigh(overlap)
    if values.min() <= 0:
        raise InputError(f"the overlap is not positive definite: it has the eigenvalue {values.min():.2g}.")
    if (condition := (values[..., -1] / values[..., 0]).max().item()) > MAX_CONDITION:
        message = (
            f"the overlap is nearly singular (condition number {condition:.0e}), which magnifies errors in levels."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return (vectors * values.unsqueeze(-2) ** power) @ vectors.mT


def transform(matrix: Tensor, factor: Tensor) -> Tensor:
    """Return X M Xᵀ, symmetric to the last digit."""
    product = factor @ matrix @ factor.mT
    return (product + product.mT) / 2


def lowdin(matrix: Tensor, overlap: Tensor) -> Tensor:
    """Return S^-1/2 H S^-1/2, which rotates and permutes exactly as H does."""
    return transform(matrix, overlap_power(overlap, -0.5))


def undo_lowdin(matrix: Tensor, overlap: Tensor) -> Tensor:
    """Return S^1/2 H S^1/2, the matrix in the ordinary, non-orthogonal basis."""
    return transform(matrix, overlap_power(overlap, 0.5))


def is_above(overlap: Tensor, least: float) -> bool:
    """Tell whether all eigenvalues exceed this, at a fraction of the cost of finding them."""
    identity = torch.eye(overlap.shape[-1], dtype=overlap.dtype, device=overlap.device)
    return not torch.linalg.cholesky_ex(overlap.detach() - least * identity).info.any()


def independent_directions(overlap: Tensor) -> Tensor | None:
    """Return V (orbital, level), the eigenvectors of S above `MIN_OVERLAP`, or None if that is all of them.

    The levels of a Löwdin matrix H̄ are those of Vᵀ H̄ V.
    """
    if is_above(overlap, MIN_OVERLAP):
        return None
    values, vectors = torch.linalg.eigh(overlap)
    if values.min() < -MIN_OVERLAP:
        raise InputError(f"the overlap is not positive definite: it has the eigenvalue {values.min():.2g}.")
    n_dropped = (values <= MIN_OVERLAP).sum(dim=-1).unique().tolist()
    if len(n_dropped) > 1:
        raise InputError("these overlaps leave different numbers of levels, so they must be solved one at a time.")
    return vectors[..., n_dropped[0] :]


def orthogonaliser(overlap: Tensor, directions: Tensor | None) -> Tensor:
    """Return X (orbital, level) with Xᵀ S X = 1: S^-1/2, or S^-1/2 V for the `independent_directions` V."""
    if directions is None:
        return overlap_power(overlap, -0.5)
    return directions * (directions * (overlap @ directions)).sum(dim=-2, keepdim=True).rsqrt()


def solve(matrix: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
    """Solve H U = S U diag(ε). Return the ascending levels ε and the orbitals, the columns of U.

    There is one level fewer for each eigenvalue of S below `MIN_OVERLAP`.
    """
    factor = orthogonaliser(overlap, independent_directions(overlap))
    levels, orbitals = torch.linalg.eigh(transform(matrix, factor.mT))
    return levels, factor @ orbitals


def occupied_projector(matrix: Tensor, n_occupied: int) -> Tensor:
    """Return the projector on the lowest levels of an orthogonal Hamiltonian: half its density matrix.

    The gradient divides by occupied-empty gaps only, so it is finite wherever levels are degenerate.
    """
    return _OccupiedProjector.apply(matrix, n_occupied)


class _OccupiedProjector(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, n_occupied: int) -> Tensor:
        levels, orbitals = torch.linalg.eigh(matrix)
        occupied, empty = orbitals[..., :n_occupied], orbitals[..., n_occupied:]
        ctx.save_for_backward(occupied, empty, levels[..., n_occupied:, None] - levels[..., None, :n_occupied])
        return occupied @ occupied.mT

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        occupied, empty, gaps = ctx.saved_tensors
        mixing = empty.mT @ (gradient + gradient.mT) @ occupied / gaps.clamp(min=1e-6)
        half = empty @ mixing @ occupied.mT
        return -(half + half.mT) / 2, None
