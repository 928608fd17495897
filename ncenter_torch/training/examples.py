"""Training structures with the arrays that the head should give for them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from ase import Atoms

from ncenter_torch.models.model import Model
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Blocks
from ncenter_torch.training.losses import Spectrum


@dataclass(frozen=True)
class Examples:
    model: Model
    structures: Sequence[Atoms]
    values: Sequence[np.ndarray]
    integrals: Sequence[np.ndarray] | None = None
    """The matrices of integral features, read from the cache on indexing."""

    spectra: Sequence[Spectrum] | None = None

    def chunks(self, indices: Iterable[int]) -> Iterator[list[int]]:
        return self.model.chunks(self.structures, indices)

    def geometry(self, indices: Sequence[int]) -> Batch:
        return self.model.geometry([self.structures[index] for index in indices])

    def batch(self, indices: Sequence[int]) -> Batch:
        integrals = None if self.integrals is None else [self.integrals[index] for index in indices]
        return self.model.batch([self.structures[index] for index in indices], integrals)

    def targets(self, indices: Sequence[int], batch: Batch) -> Blocks:
        values = [torch.tensor(self.values[index]).to(batch.positions) for index in indices]
        return self.model.layout.to_blocks(values, batch)
