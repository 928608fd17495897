"""No features at all, for a head that reads the positions itself."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ncenter_torch.errors import InputError
from ncenter_torch.features.interface import Features, FeatureSettings
from ncenter_torch.registry import register
from ncenter_torch.settings import Positive
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Blocks


@dataclass(frozen=True)
class GeometrySettings(FeatureSettings):
    """`features=geometry`: the cutoffs (Å) of the batch from which `model=shared` learns its own features."""

    cutoff: Positive = 4.0
    """How far a third center may be from each atom of a pair."""

    pair_cutoff: Positive = 7.0

    gives_blocks = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cutoff > self.pair_cutoff:
            raise InputError(f"features.cutoff is {self.cutoff}, but cannot exceed the pair_cutoff {self.pair_cutoff}.")


@register("geometry", GeometrySettings)
class Geometry(Features):
    def __init__(self, cutoff: float, pair_cutoff: float) -> None:
        super().__init__({}, cutoff, pair_cutoff)

    def forward(self, batch: Batch) -> Blocks:
        return {}

    def in_pieces(self, pieces: Iterable[Batch]) -> Iterator[tuple[Blocks, Batch]]:
        return (({}, piece) for piece in pieces)
