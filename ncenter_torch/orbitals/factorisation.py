"""Solving with a large Hermitian matrix whose elements lie near its diagonal."""

from itertools import pairwise

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from ncenter_torch.orbitals.sparse import BlockMatrix, orbital_starts

SMALLEST_SLICE = 500
"""Narrower slices than this many orbitals would only cost more calls."""

MAX_GROWTH = 300.0
"""No pivot crosses a slice. If that makes an element of L larger than this, solutions are refined."""


def slices_of(matrix: BlockMatrix) -> list[np.ndarray]:
    """Cut a cell's orbitals into slices, of which each has blocks only with itself, the one before and the next."""
    n_atoms, starts = len(matrix.numbers), orbital_starts(matrix.numbers, matrix.basis)
    i, j = np.vstack(list(matrix.pairs.values()))[:, :2].T
    graph = scipy.sparse.csr_array((np.ones(2 * len(i)), (np.append(i, j), np.append(j, i))), (n_atoms, n_atoms))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    places, furthest = np.argsort(order), np.arange(n_atoms)
    np.maximum.at(furthest, np.minimum(places[i], places[j]), np.maximum(places[i], places[j]))
    ends, least = [0], max(1, SMALLEST_SLICE * n_atoms // starts[-1])
    while ends[-1] < n_atoms:
        ends.append(min(max(ends[-1] + least, furthest[: ends[-1]].max(initial=0) + 1), n_atoms))
    return [np.hstack([np.arange(*starts[atom : atom + 2]) for atom in order[a:b]]) for a, b in pairwise(ends)]


class Factorisation:
    """A = L D Lᴴ of a block-tridiagonal matrix, with D_n = A_nn − A_n,n−1 D_n−1⁻¹ A_n−1,n.

    The orbitals of a crystal reach so far that its slices are nearly full. Dense kernels are then much quicker than a
    general sparse solver. By Sylvester's law, D also has as many negative eigenvalues as A.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, slices: list[np.ndarray]) -> None:
        self.slices, self.n_negative = [torch.from_numpy(own) for own in slices], 0
        self.diagonal: list[tuple[Tensor, Tensor]] = []  # the LU factors of each D
        self.upper: list[Tensor] = []  # D_n⁻¹ A_n,n+1
        fill: Tensor | float = 0.0
        for own, following in zip(slices, [*slices[1:], slices[0][:0]], strict=True):
            rows = matrix[own]
            block, coupling = (torch.from_numpy(rows[:, columns].toarray()) for columns in (own, following))
            block -= fill
            self.n_negative += _count_negative(block)
            self.diagonal.append(torch.linalg.lu_factor(block))
            self.upper.append(torch.linalg.lu_solve(*self.diagonal[-1], coupling))
            fill = coupling.mH @ self.upper[-1]
        self.matrix, self.is_stable = matrix, all(bool((upper.abs() < MAX_GROWTH).all()) for upper in self.upper)

    def solve(self, columns: Tensor) -> Tensor:
        """Return A⁻¹ times (orbital, column)."""
        result = self._solve(columns)
        for _ in range(0 if self.is_stable else 2):
            result += self._solve(columns - torch.from_numpy(self.matrix @ result.numpy()))
        return result

    def _solve(self, columns: Tensor) -> Tensor:
        parts, result = [columns[own] for own in self.slices], torch.empty_like(columns)
        for n in range(1, len(parts)):
            parts[n] -= (parts[n - 1].mH @ self.upper[n - 1]).mH
        solved = columns[:0]
        for n in reversed(range(len(parts))):
            solved = torch.linalg.lu_solve(*self.diagonal[n], parts[n]) - self.upper[n] @ solved
            result[self.slices[n]] = solved
        return result


def _count_negative(matrix: Tensor) -> int:
    """Bunch and Kaufman's pivots are single numbers, or 2 × 2 blocks with one eigenvalue of each sign."""
    factors, pivots, _ = torch.linalg.ldl_factor_ex(matrix, hermitian=True)
    return int((factors.diagonal().real[pivots > 0] < 0).sum() + (pivots < 0).sum() // 2)
