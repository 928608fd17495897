"""Training structures with the arrays that the head should give for them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import torch
from ase import Atoms

from ncenter_torch.models.layouts import StackedBlocks
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.models.model import Model
from ncenter_torch.orbitals.sparse import Matrix
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Blocks
from ncenter_torch.training import ranks
from ncenter_torch.training.gradient.losses import Spectrum
from ncenter_torch.training.progress import track
from ncenter_torch.training.streaming import read_ahead

Item = TypeVar("Item", covariant=True)


class Lookup(Protocol[Item]):
    def __getitem__(self, index: int, /) -> Item: ...


@dataclass(frozen=True)
class Examples:
    """Every rank knows all structures. `values`, `integrals` and `spectra` need hold only its `ranks.share`.

    Those three are looked up by a structure's index, and may read from disk when they are.
    """

    model: Model
    structures: Sequence[Atoms]
    values: Lookup[Matrix]
    integrals: Lookup[np.ndarray] | None = None
    spectra: Lookup[Spectrum] | None = None
    n_pairs: Sequence[int] = ()
    workers: int = 0
    dtype: torch.dtype = torch.float64

    def chunks(self, indices: Iterable[int]) -> list[list[int]]:
        """Return this rank's share of the structures, in batches of a bounded size."""
        return list(self.model.chunks(self.structures, ranks.share(indices)))

    def by_padding(self, indices: Iterable[int]) -> list[int]:
        """Sort the structures so that neighbours need the same padding. Otherwise their order stays."""
        head, seen = self.model.head, self.model.as_seen
        return sorted(indices, key=lambda index: head.padded_size(set(seen(self.structures[index]).numbers.tolist())))

    def geometry(self, indices: Sequence[int]) -> Batch:
        return self.model.geometry([self.structures[index] for index in indices])

    def load(self, chunks: Sequence[Sequence[int]], description: str | None = None) -> Iterator[tuple[Batch, Blocks]]:
        """Yield the batch and the target blocks of each chunk. A `description` brings a progress bar."""
        stored = read_ahead(self._read, chunks, self.workers)
        for chunk, (values, integrals) in zip(
            track(chunks, description) if description else chunks, stored, strict=True
        ):
            batch = self.model.batch([self.structures[index] for index in chunk], integrals)
            yield batch.to(self.dtype), self.model.layout.to_blocks(values, batch)

    def change_of_zero(self, indices: Sequence[int], batch: Batch, targets: Blocks) -> Blocks | None:
        """Return how the targets change with H → H + S in the crystals, if their zero of energy is free."""
        model = self.model
        if not (isinstance(model, MatrixModel) and model.with_overlap and model.zero == "free"):
            return None
        assert isinstance(model.layout, StackedBlocks)
        is_free = batch.positions.new_tensor([float(self.structures[index].pbc.any()) for index in indices])
        change = model.layout.change_of_zero(targets)
        return {key: x * is_free[batch.owners(key.elements), None, None] for key, x in change.items()}

    def n_rows(self, batch: Batch) -> int:
        """Return the number of orbitals in a batch; for a property, that of atoms."""
        return sum(len(own.atoms) * self.model.n_rows(kind[0]) for kind, own in batch.tuples.items() if len(kind) == 1)

    def _read(self, chunk: Sequence[int]) -> tuple[list[Matrix], list[np.ndarray] | None]:
        integrals = None if self.integrals is None else [self.integrals[index] for index in chunk]
        return [self.values[index] for index in chunk], integrals


@dataclass(frozen=True)
class Shared:
    """Looks up a structure's item in a list that holds only this rank's share."""

    items: Sequence[np.ndarray]

    def __getitem__(self, index: int) -> np.ndarray:
        return self.items[index // ranks.count()]
