"""The mini-batches of gradient training."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ncenter_torch.heads.frames import Rotations, Sectors
from ncenter_torch.structures.batch import Batch
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.losses import Spectrum
from ncenter_torch.training.progress import track


class Step(NamedTuple):
    batch: Batch
    rotations: Rotations
    targets: Sectors
    spectra: list[Spectrum]
    n_rows: int
    encoded: Any
    """The head's inputs, if training cannot change them; else None."""

    def to(self, device: torch.device) -> "Step":
        moved = tree_map_only(Tensor, lambda tensor: tensor.to(device), self)
        return moved._replace(batch=self.batch.to(device))


class Steps:
    """A loader of fixed mini-batches, in an order that depends on the seed and the epoch alone.

    The inputs of a network are computed once and kept in float32. Those of other heads are too wide to
    keep, and are computed at each step.

    Args:
        epoch: returns the current epoch; None keeps the order.
    """

    def __init__(
        self, examples: Examples, indices: Sequence[int], size: int, seed: int, epoch: Callable[[], int] | None = None
    ) -> None:
        self.examples, self.seed, self.epoch = examples, seed, epoch
        shuffled = np.random.default_rng(seed).permutation(indices)
        self.groups = [group.tolist() for group in np.array_split(shuffled, -(-len(shuffled) // size))]
        self.kept = None
        if examples.model.has_frozen_inputs():
            self.kept = [self._encoded(group) for group in track(self.groups, "Preparing the network's inputs")]

    def __len__(self) -> int:
        return len(self.groups)

    def __iter__(self) -> Iterator[Step]:
        order = (
            np.random.default_rng([self.seed, self.epoch()]).permutation(len(self)) if self.epoch else range(len(self))
        )
        for index in order:
            yield self.kept[index] if self.kept else self._plain(self.groups[index])

    def _plain(self, group: list[int]) -> Step:
        examples, head = self.examples, self.examples.model.head
        batch = examples.batch(group)
        rotations = head.rotations(batch)
        targets = head.frame.split(examples.targets(group, batch), rotations)
        spectra = [examples.spectra[index] for index in group] if examples.spectra else []
        axis = 0 if examples.model.target == "property" else -1  # a matrix may have a leading axis of spins
        n_rows = sum(examples.values[index].shape[axis] for index in group)
        return Step(batch, rotations, targets, spectra, n_rows, None)

    @torch.no_grad()
    def _encoded(self, group: list[int]) -> Step:
        step, model = self._plain(group), self.examples.model
        encoded = model.head.encode(model.features(step.batch), step.batch, step.rotations)
        rotations = {key: value for key, value in step.rotations.items() if step.spectra}
        parts = tree_map_only(Tensor, _single, {"encoded": encoded, "targets": step.targets, "rotations": rotations})
        return step._replace(batch=replace(step.batch, matrices=None), **parts)


def _single(tensor: Tensor) -> Tensor:
    return tensor.float().contiguous() if tensor.is_floating_point() else tensor
