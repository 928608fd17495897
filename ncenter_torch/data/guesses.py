"""The guess Fock matrices of many structures, cached."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import overload

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.cache import cached_map
from ncenter_torch.data.calculations import GUESS
from ncenter_torch.data.labelling import checked_basis
from ncenter_torch.data.layout import unpack


@dataclass(frozen=True)
class CachedMatrices(Sequence[np.ndarray]):
    """Symmetric matrices that are read from the cache on indexing."""

    paths: list[Path]

    def __len__(self) -> int:
        return len(self.paths)

    @overload
    def __getitem__(self, index: int) -> np.ndarray: ...

    @overload
    def __getitem__(self, index: slice) -> "CachedMatrices": ...

    def __getitem__(self, index: int | slice) -> "np.ndarray | CachedMatrices":
        if isinstance(index, slice):
            return CachedMatrices(self.paths[index])
        return unpack(np.load(self.paths[index]))


def guess_focks(
    structures: Sequence[Atoms],
    theory: Theory,
    cache_dir: str | Path | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Sequence[np.ndarray]:
    """Return `guess_fock` of each structure, computing those that are not cached."""
    checked_basis(dict(enumerate(structures)), theory, "the given list")
    theory = replace(theory, density_fit=False)  # the guess does not depend on it
    return CachedMatrices(cached_map(GUESS, structures, theory, cache_dir, workers, progress))
