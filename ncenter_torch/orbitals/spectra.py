"""Orthogonalisation, energy levels and density matrices. All functions take leading batch dimensions."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ncenter_torch.errors import InputError

MAX_CONDITION = 1e8
"""An overlap with a larger condition number gives a warning."""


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


def solve(matrix: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
    """Solve H U = S U diag(ε). Return the ascending levels ε and the orbitals, the columns of U."""
    inverse_root = overlap_power(overlap, -0.5)
    levels, orbitals = torch.linalg.eigh(transform(matrix, inverse_root))
    return levels, inverse_root @ orbitals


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
