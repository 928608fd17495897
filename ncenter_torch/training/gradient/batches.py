"""The mini-batches of gradient training."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.data.dataset import name_of
from ncenter_torch.heads.frames import Rotations
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Blocks
from ncenter_torch.training import ranks
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.gradient.losses import Spectrum
from ncenter_torch.training.settings import TrainerSettings
from ncenter_torch.training.streaming import Spool, read_ahead


class Step(NamedTuple):
    batch: Batch
    rotations: Rotations | None
    targets: dict[Any, Tensor]
    """The head's sectors, into which `rotations` turn; without those, plain blocks."""

    spectra: list[Spectrum]
    n_rows: int
    encoded: object = None
    """The head's inputs, if training cannot change them."""

    weight: float = 1.0
    """0 for a step that a rank takes only to keep pace with the others."""

    change_of_zero: dict[Any, Tensor] | None = None
    """How the targets change with their crystals' zero of energy, if the loss is to be blind to that."""

    def to(self, device: torch.device) -> "Step":
        if self.batch.positions.device == device:
            return self
        moved = tree_map_only(Tensor, lambda tensor: tensor.to(device), self)
        return moved._replace(batch=self.batch.to(device))


def mini_batches(indices: Sequence[int], n_pairs: Sequence[int], settings: TrainerSettings) -> list[list[int]]:
    """Cut `indices` into runs within the limits on pairs and structures. One structure is never cut."""
    groups: list[list[int]] = []
    pairs = 0
    for index in indices:
        if not groups or pairs + n_pairs[index] > settings.batch_pairs or len(groups[-1]) == settings.batch_size:
            groups.append([])
            pairs = 0
        groups[-1].append(index)
        pairs += n_pairs[index]
    return groups


class Steps:
    """A loader of this rank's fixed mini-batches, in an order that depends on the seed and the epoch alone.

    The inputs of a network are computed once and kept on disk. Those of other heads are too wide
    to keep, and are computed at each step.

    Args:
        epoch: returns the current epoch; None keeps the order.
        kept_dtype: of what is kept.
        taken: returns how many steps of the current epoch an earlier run has taken.
    """

    def __init__(
        self,
        examples: Examples,
        indices: Sequence[int],
        settings: TrainerSettings,
        seed: int,
        epoch: Callable[[], int] | None = None,
        kept_dtype: torch.dtype = torch.float32,
        taken: Callable[[], int] = lambda: 0,
    ) -> None:
        self.examples, self.seed, self.epoch, self.taken = examples, seed, epoch, taken
        shuffled = ranks.share(np.random.default_rng(seed).permutation(indices).tolist())
        self.groups = mini_batches(examples.by_padding(shuffled), examples.n_pairs, settings)
        self.n_own = len(self.groups)
        self.groups += [[ranks.own()]] * (max(ranks.gather(self.n_own)) - self.n_own)
        self.kept = Spool[Step]() if examples.model.has_frozen_inputs() else None
        if self.kept is not None:
            for number, step in enumerate(self._fresh(self.groups, "Preparing the network's inputs")):
                self.kept[number] = self._encoded(step, kept_dtype)

    def __len__(self) -> int:
        return len(self.groups)

    def __iter__(self) -> Iterator[Step]:
        order = list(range(len(self)))
        if self.epoch:
            np.random.default_rng([self.seed, self.epoch()]).shuffle(order)
        order = order[self.taken() :]
        if self.kept is None:
            steps = self._fresh([self.groups[number] for number in order])
        else:
            steps = read_ahead(self.kept.__getitem__, order, self.examples.workers)
        for number, step in zip(order, steps, strict=True):
            yield step._replace(weight=float(number < self.n_own))

    def _fresh(self, groups: list[list[int]], description: str | None = None) -> Iterator[Step]:
        for group, (batch, targets) in zip(groups, self.examples.load(groups, description), strict=True):
            yield self._step(group, batch, targets)

    def _step(self, group: list[int], batch: Batch, targets: Blocks) -> Step:
        examples, head = self.examples, self.examples.model.head
        spectra = [] if examples.spectra is None else [examples.spectra[index] for index in group]
        spectra = tree_map_only(Tensor, lambda tensor: tensor.to(batch.positions.device), spectra)
        change = examples.change_of_zero(group, batch, targets)
        if (ridge := head.closed_form) is not head or not ridge.has_stages:
            return Step(batch, None, targets, spectra, examples.n_rows(batch), change_of_zero=change)
        rotations = ridge.rotations(batch)
        sectors, turned = (
            ridge.frame.split(targets, rotations),
            ridge.frame.split(change, rotations) if change else None,
        )
        return Step(batch, rotations, sectors, spectra, examples.n_rows(batch), change_of_zero=turned)

    @torch.no_grad()
    def _encoded(self, step: Step, dtype: torch.dtype) -> Step:
        features, ridge = self.examples.model.features, self.examples.model.head.closed_form
        assert ridge is not None and step.rotations is not None
        kept = {
            "encoded": ridge.encode(features(step.batch), step.batch, step.rotations),
            "targets": step.targets,
            "change_of_zero": step.change_of_zero,
            "rotations": step.rotations if step.spectra else {},
        }
        kept = tree_map_only(Tensor, lambda x: x.to(dtype).contiguous() if x.is_floating_point() else x, kept)
        return step._replace(batch=replace(step.batch, matrices=None), **kept)


class TestStep:
    """A few entries, which Lightning should neither cast nor move."""

    def __init__(self, dataset: Sequence[ElectronicStructure], indices: list[int]) -> None:
        self.entries, self.names = [dataset[index] for index in indices], [name_of(dataset, index) for index in indices]

    def to(self, device: torch.device) -> "TestStep":
        return self


class TestSteps:
    """A loader of this rank's share of a dataset. A rank without any takes one empty step."""

    def __init__(self, dataset: Sequence[ElectronicStructure], size: int = 32) -> None:
        own = ranks.share(range(len(dataset)))
        self.dataset, self.groups = dataset, [own[start : start + size] for start in range(0, len(own) or 1, size)]

    def __len__(self) -> int:
        return len(self.groups)

    def __iter__(self) -> Iterator[TestStep]:
        return (TestStep(self.dataset, group) for group in self.groups)
