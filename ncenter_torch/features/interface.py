"""What a model asks of its features."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.parts import Gather, Part, PartSettings, alone
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements


class Request(NamedTuple):
    """What features are built for."""

    keys: Callable[[int], list[BlockKey]]
    """Given the highest λ that the features can have, returns the blocks that the head can use."""

    elements: list[int]
    basis: Basis | None = None
    n_matrices: int = 0
    """The orbitals and the number of the batch's `matrices`, for features that read them."""

    target_basis: Basis | None = None
    """The orbitals of the target, if that is a matrix."""


@dataclass(frozen=True)
class FeatureSettings(PartSettings):
    """The base of the settings of all features."""

    level: ClassVar[str | None] = None
    """The integrals that the features read from the batch, if any."""

    gives_blocks: ClassVar[bool] = True
    """False for features that only set the cutoffs of the batch, which the head then reads itself."""

    def reach(self) -> float:
        """Return the features' pair cutoff, which decides what kinds of pairs the training structures have."""
        if (cutoff := getattr(self, "pair_cutoff", None) or getattr(self, "cutoff", None)) is None:
            raise InputError(f"{self.part.__name__} needs an argument `cutoff` or `pair_cutoff`, with a default in Å.")
        return cutoff

    def build(self, request: Request) -> "Features":
        supplied = {"keys": request.keys(0), "elements": request.elements}
        wanted = {name: value for name, value in supplied.items() if name in inspect.signature(self.part).parameters}
        return self.part(**wanted, **vars(self))


class Features(Part):
    """Turns a `Batch` into equivariant `Blocks`. A subclass needs a constructor and `forward`, and no more.

    To be built by name, its constructor may take `keys`, the blocks that the head can use, and `elements`. Its
    other arguments are settings, among which there must be a `cutoff` or a `pair_cutoff`.

    Args:
        channels: the shape of the result. A block that is not among them gets no features.
        cutoff: how far (Å) the batch's `neighbours` must reach.
        pair_cutoff: how far its pairs and triples must; by default as far. Their features should fade there.
    """

    settings_class: ClassVar[type[PartSettings]] = FeatureSettings
    group, supplied = "features", ("keys", "elements")

    sees_field = False
    """Whether the features depend on the batch's electric `fields`."""

    def __init__(self, channels: Mapping[BlockKey, int], cutoff: float, pair_cutoff: float | None = None) -> None:
        super().__init__()
        self.channels, self.cutoff, self.pair_cutoff = dict(channels), cutoff, pair_cutoff or cutoff
        self.n_centers = max((len(key.elements) for key in channels), default=1)

    def forward(self, batch: Batch) -> Blocks:
        """Return a tensor (sample, 2λ+1, channel) for each key of `channels` whose kind is in `batch.tuples`."""
        raise NotImplementedError

    def fit(self, batches: Iterable[Batch], known: Collection[Elements] = (), gather: Gather = alone) -> None:
        """Adapt to a sample of the training geometries, before any label is seen.

        Args:
            known: kinds of atoms and pairs that are trained already, and whose features must stay as they are.
        """

    def in_pieces(self, pieces: Iterable[Batch]) -> Iterator[tuple[Blocks, Batch]]:
        """Optional: yield each of `Batch.pieces` with its blocks, so that large structures need little memory.

        Features that have this must not depend on which other pairs a batch lists.
        """
        raise NotImplementedError

    @cached_property
    def primary(self) -> dict[BlockKey, int]:
        """The leading channels that a network reads. It makes its own products of atoms and bonds."""
        return {key: min(count, 48) for key, count in self.channels.items() if len(key.elements) == 1}

    @cached_property
    def penalty_groups(self) -> dict[BlockKey, list[int]]:
        """A number for each channel. A ridge starts with group 0, and gives each other a penalty of its own."""
        return {key: [0] * count for key, count in self.channels.items()}

    def floats_per_sample(self, kind: Elements) -> int:
        """Return about how many numbers one atom, pair or triple takes on its way through `forward`."""
        return sum(key.irrep.dim * count for key, count in self.channels.items() if key.elements == kind)


def reusable(batches: Iterable[Batch], gather: Gather = alone) -> list[Batch]:
    """Return the batches of a `fit` as a list, which can be read more than once."""
    listed = list(batches)
    if not all(isinstance(batch, Batch) for batch in listed) or not any(gather(len(listed))):
        raise InputError("fit needs at least one Batch, as in features.fit([batch]), and nothing else beside them.")
    return listed
