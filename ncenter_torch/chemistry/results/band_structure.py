"""Bands with their eigenvectors: all of them, or those near one energy."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ncenter_torch.orbitals import kspace
from ncenter_torch.orbitals.shift_invert import ShiftInvert, Window
from ncenter_torch.orbitals.sparse import BlockMatrix

SPARSE_FROM = 1000
"""A few bands of a cell with more orbitals than this come from the sparse solver."""

Progress = Callable[[Sequence[int]], Iterable[int]]
"""Wraps the loop over k-points, as `rich.progress.track` and `tqdm` do."""


@dataclass(frozen=True)
class BandStructure:
    """Consecutive bands at some k-points. With two spins, all but `kpoints` have a leading axis (α, β)."""

    kpoints: np.ndarray
    """(k, 3), fractional."""

    energies: np.ndarray
    """(k, band), ascending, in Hartree."""

    first: np.ndarray
    """(k,): how many bands lie below these."""

    doubtful: np.ndarray
    """(k, band): whether an energy depends on the overlap threshold."""

    threshold: float
    vectors: np.ndarray | None = None
    """(k, orbital, band), complex, with cᴴ S(k) c = 1. The Bloch sums have the phases exp(2πi k·T)."""

    weights: np.ndarray | None = None
    """(k, orbital, band): each orbital's Mulliken share of a state. They add up to 1."""


class Eigenproblem(NamedTuple):
    """H(k) c = ε S(k) c."""

    hamiltonian: BlockMatrix  # or a stack (α, β)
    overlap: BlockMatrix | None
    threshold: float

    @property
    def is_large(self) -> bool:
        return self.hamiltonian.shape[-1] > SPARSE_FROM

    def spins(self) -> list["Eigenproblem"]:
        return [self._replace(hamiltonian=own) for own in self.hamiltonian.unstacked()]

    def band_structure(
        self, kpoints: np.ndarray, n_bands: int | None, energy: float, with_vectors: bool, progress: Progress = iter
    ) -> BandStructure:
        """Return all bands, or `n_bands` of which half lie below the energy."""
        size = self.hamiltonian.shape[-1]
        count = min(n_bands or size, size)
        is_sparse = self.is_large and count < size / 8
        solvers = [
            ShiftInvert(*own).near if is_sparse else partial(own._dense_window, with_vectors=with_vectors)
            for own in self.spins()
        ]
        rows = [
            self._columns(solve(kpoints[index], energy, count), kpoints[index], with_vectors)
            for index in progress(range(len(kpoints)))
            for solve in solvers
        ]
        by_spin = (
            np.array([column[n :: len(solvers)] for n in range(len(solvers))]) for column in zip(*rows, strict=True)
        )
        energies, first, doubtful, *states = (array if len(solvers) > 1 else array[0] for array in by_spin)
        return BandStructure(kpoints, energies, first, doubtful, self.threshold, *states)

    def _dense_window(self, kpoint: np.ndarray, energy: float, count: int, with_vectors: bool) -> Window:
        levels, doubtful, vectors = kspace.solve_bands(
            self.hamiltonian, self.overlap, kpoint, self.threshold, with_vectors
        )
        first = min(max(int((levels < energy).sum()) - count // 2, 0), levels.shape[-1] - count)
        own, states = slice(first, first + count), torch.empty(1, 0, 0) if vectors is None else vectors
        return Window(first, levels[0, own], doubtful[0, own], states[0, :, own])

    def _columns(self, window: Window, kpoint: np.ndarray, with_vectors: bool) -> list[np.ndarray | int]:
        columns: list[np.ndarray | int] = [_array(window.levels), window.first, _array(window.doubtful)]
        if with_vectors:
            vectors = _array(window.vectors)
            dual = self.overlap.to_scipy(kpoint) @ vectors if self.overlap else vectors
            columns += [vectors, (vectors.conj() * dual).real]
        return columns


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)
