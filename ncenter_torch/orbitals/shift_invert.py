"""The bands of a large cell near one energy, without its dense matrices. This runs on the CPU."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.factorisation import Factorisation, slices_of
from ncenter_torch.orbitals.kspace import TOLERANCE
from ncenter_torch.orbitals.sparse import BlockMatrix, stack

PENALTY = 1.0
"""H gets this times the threshold (Hartree) on its diagonal, which lifts the small directions of S out of reach."""

OFFSET = 3.1e-5
"""Added to the energy (Hartree), which may be exactly that of a band, as a Fermi level at a Dirac point is."""

DEPTH, MAX_RESTARTS = 7, 40
SPARE = 8
"""The iteration carries this many more vectors than are wanted."""

RESIDUAL = 1e-4
"""The iteration ends when H c − ε S c is this small (Hartree). The error of ε is of second order in it."""

Multiply = Callable[[Tensor], Tensor]
"""Takes (orbital, column), and returns a sparse matrix times that."""


class Window(NamedTuple):
    """Consecutive bands at one k-point."""

    first: int  # how many bands lie below them
    levels: Tensor  # (band,)
    doubtful: Tensor  # (band,)
    vectors: Tensor  # (orbital, band), with cᴴ S c = 1


class ShiftInvert:
    """Finds the largest eigenvalues θ = 1 / (ε − σ) of (H − σS)⁻¹ S, by block Arnoldi iteration.

    Args:
        overlap: None if the basis is orthogonal.
        threshold: as for `bands`. The small directions are penalised here, since dropping them takes a dense solve.
    """

    def __init__(self, hamiltonian: BlockMatrix, overlap: BlockMatrix | None, threshold: float) -> None:
        self.hamiltonian, self.overlap, self.lift = hamiltonian, overlap, PENALTY * threshold
        self.slices = slices_of(stack([hamiltonian, overlap or hamiltonian]))
        self.identity = scipy.sparse.eye_array(hamiltonian.shape[-1], dtype=complex, format="csr")

    def count_below(self, kpoint: np.ndarray, energy: float) -> int:
        return self._factorised(*self._at(kpoint), energy).n_negative

    def near(self, kpoint: np.ndarray, energy: float, count: int) -> Window:
        """Return the `count` bands around an energy: half of them below it, as far as there are so many."""
        matrix, overlap = self._at(kpoint)
        factors, size = self._factorised(matrix, overlap, energy), matrix.shape[0]
        first = min(max(factors.n_negative - count // 2, 0), size - count)
        lifted, metric = _multiplier(matrix + self.lift * self.identity), _multiplier(overlap)
        vectors = _iterate(factors, lifted, metric, factors.n_negative - first, first + count - factors.n_negative)

        # Rayleigh-Ritz without the penalty, which leaves of its effect only the second order
        products = vectors.mH @ vectors
        levels, mixing = _ritz(vectors.mH @ lifted(vectors) - self.lift * products, vectors.mH @ metric(vectors))
        shifts = self.lift * (mixing.mH @ products @ mixing).diagonal().real
        return Window(first, levels, shifts > 10 * TOLERANCE, vectors @ mixing)

    def _at(self, kpoint: np.ndarray) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        return self.hamiltonian.to_scipy(kpoint), self.overlap.to_scipy(kpoint) if self.overlap else self.identity

    def _factorised(
        self, matrix: scipy.sparse.csr_array, overlap: scipy.sparse.csr_array, energy: float
    ) -> Factorisation:
        return Factorisation(matrix + self.lift * self.identity - (energy + OFFSET) * overlap, self.slices)


def _iterate(factors: Factorisation, matrix: Multiply, overlap: Multiply, n_below: int, n_above: int) -> Tensor:
    """Return vectors (orbital, band) that span so many bands on each side of the factorisation's energy."""
    width = n_below + n_above + SPARE
    start = np.random.default_rng(0).normal(size=(factors.matrix.shape[0], width))
    block = factors.solve(overlap(torch.from_numpy(start.astype(complex))))
    for _ in range(MAX_RESTARTS):
        basis, images = block[:, :0], block[:, :0]
        for _ in range(max(1, min(DEPTH, len(block) // width))):
            for _ in range(2):  # what is left of a converged vector is rounding, and far from orthogonal
                block = torch.linalg.qr(block - basis @ (basis.mH @ block)).Q
            basis, block = torch.cat([basis, block], dim=1), factors.solve(overlap(block))
            images = torch.cat([images, block], dim=1)
        inverses, mixing = torch.linalg.eig(basis.mH @ images)
        order = inverses.real.argsort()
        wanted = torch.cat([order[:n_below], order[len(order) - n_above :]])
        spare = order[n_below : len(order) - n_above].roll(SPARE // 2)[:SPARE]
        block = images @ mixing[:, torch.cat([wanted, spare])]
        vectors = torch.linalg.qr(block[:, : len(wanted)]).Q
        left, right = matrix(vectors), overlap(vectors)
        levels, mixing = _ritz(vectors.mH @ left, vectors.mH @ right)
        if (left @ mixing - right @ mixing * levels).norm(dim=0).max() < RESIDUAL:
            return vectors
    raise InputError("the sparse solver has not converged. Ask for fewer bands, or for an energy nearer to them.")


def _ritz(matrix: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
    sizes, directions = torch.linalg.eigh(overlap)
    frame = directions * sizes.abs().rsqrt()
    levels, mixing = torch.linalg.eigh(frame.mH @ matrix @ frame)
    return levels, frame @ mixing


def _multiplier(matrix: scipy.sparse.csr_array) -> Multiply:
    return lambda block: torch.from_numpy(matrix @ block.contiguous().numpy())
