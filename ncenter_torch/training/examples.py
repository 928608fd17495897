"""Training structures with the arrays that the head should give for them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from ase import Atoms

from ncenter_torch.models.model import Model
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Blocks


@dataclass(frozen=True)
class Examples:
    model: Model
    structures: Sequence[Atoms]
    values: Sequence[np.ndarray]

    def __len__(self) -> int:
        return len(self.structures)

    def chunks(self, indices: Iterable[int]) -> Iterator[list[int]]:
        return self.model.chunks(self.structures, indices)

    def batch(self, indices: Sequence[int]) -> Batch:
        return self.model.batch([self.structures[index] for index in indices])

    def targets(self, indices: Sequence[int], batch: Batch) -> Blocks:
        values = [torch.tensor(self.values[index]).to(batch.positions) for index in indices]
        return self.model.layout.to_blocks(values, batch)
