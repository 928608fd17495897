"""What a model asks of its head."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from ncenter_torch.errors import InputError
from ncenter_torch.features.interface import Features, FeatureSettings, Request
from ncenter_torch.heads.frames import Rotations, Sector, Sectors, make_frame
from ncenter_torch.parts import Float64, Gather, ModulesByName, Part, PartSettings, alone
from ncenter_torch.settings import Positive, number, whole
from ncenter_torch.structures.batch import Batch
from ncenter_torch.structures.cutoff import envelope
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements

Samples = Iterable[tuple[Blocks, Batch]]
"""Batches, each after its features."""

Labelled = Iterable[tuple[Blocks, Batch, Blocks]]
"""The same, each with its target."""


@dataclass(frozen=True)
class HeadSettings(PartSettings):
    """The base of the settings of all heads."""

    serves_any_pair: ClassVar[bool] = False
    """Whether the head serves pairs of its elements that no training structure had."""

    def useful_keys(self, outputs: Iterable[BlockKey], lambda_max: int) -> list[BlockKey]:
        """Return the blocks of features, up to λ_max, that can contribute to `outputs`."""
        return make_frame("lab", 0).useful_keys(outputs, lambda_max, coupled=lambda_max)

    def require_suitable(self, features: FeatureSettings, target: str, n_centers: int) -> None:
        """Refuse features, or a target, that the head does not serve."""
        if not features.gives_blocks:
            raise InputError(f"features={features.name} gives no features, and so takes model=shared.")

    def build(self, features: Features, outputs: Mapping[BlockKey, int], request: Request | None = None) -> "Head":
        primary = {"primary": features.primary} if "primary" in inspect.signature(self.part).parameters else {}
        return self.part(features.channels, outputs, features.pair_cutoff, **primary, **vars(self))


class Head(Part):
    """Turns the blocks of features into those of a target. A subclass needs a constructor and `forward`, and no more.

    To be built by name, its constructor takes these three arguments first. Its others are settings.

    Args:
        inputs, outputs: the channels of the features and of the target.
        cutoff: the pair cutoff, at which the result should fade; see `structures.envelope`.
    """

    settings_class: ClassVar[type[PartSettings]] = HeadSettings
    group, supplied = "model", ("inputs", "outputs", "cutoff", "primary")

    n_samples = 2000
    """About how many atoms or pairs of each kind `fit` should see."""

    def __init__(self, inputs: Mapping[BlockKey, int], outputs: Mapping[BlockKey, int], cutoff: float) -> None:
        super().__init__()
        self.inputs, self.outputs, self.cutoff = dict(sorted(inputs.items())), dict(sorted(outputs.items())), cutoff

    def forward(self, features: Blocks, batch: Batch) -> Blocks:
        """Return a tensor (sample, 2λ+1, channel) for each key of `outputs` whose kind is in `batch.tuples`."""
        raise NotImplementedError

    def fit(self, samples: Samples, known: Collection[Elements] = (), gather: Gather = alone, seed: int = 0) -> None:
        """Adapt to the features of some training structures, in one pass and before any label is seen.

        Args:
            known: kinds of atoms and pairs that are trained already, and whose results must stay as they are.
        """

    def fit_targets(
        self, samples: Callable[[], Labelled], known: Collection[Elements] = (), gather: Gather = alone
    ) -> None:
        """Adapt to some labels before any gradient step, such as to their mean and size. Each call starts a pass."""

    @property
    def closed_form(self) -> "RidgeHead | None":
        """The term of the result that ridge regression fits before any gradient step. It reads the same features."""
        return None

    def in_pieces(self, pieces: Samples) -> Iterator[Blocks]:
        """Optional: yield the result for each of `Batch.pieces`, so that large structures need little memory."""
        raise NotImplementedError

    def fused_with(self, features: Features) -> Callable[[Batch], Blocks] | None:
        """Optional: return a quicker way to `self(features(batch), batch)`, valid while no weight changes.

        Large structures use it too if it has a method `in_pieces`, which yields its result for each of `Batch.pieces`.
        """
        return None

    def padded_size(self, elements: Iterable[int]) -> int:
        """Optional: the size to which a batch with these elements is padded. Training batches like with like."""
        return 0

    def floats_per_sample(self, kind: Elements) -> int:
        """Return about how many numbers one atom, pair or triple takes on its way through `forward`."""
        return sum(key.irrep.dim * count for key, count in self.outputs.items() if key.elements == kind)


@dataclass(frozen=True)
class RidgeSettings(HeadSettings):
    """The settings of a head that ridge regression fits."""

    frame: Literal["lab", "bond", "fixed"] = "lab"
    """The axes on which features are mixed: the laboratory's, each bond's, or fixed ones that break the symmetry."""

    regulariser: Positive | None = None
    """The penalty, relative to the summed squares of the features. None cross-validates one for each block."""

    folds: Annotated[int, whole(2)] = 3
    """The number of folds, which hold whole structures."""

    whiten: Annotated[float, number("a number from 0 to 1", lambda x: 0 <= x <= 1)] = 0.0
    """Before the penalty, each feature is divided by its root mean square to this power."""

    def useful_keys(self, outputs: Iterable[BlockKey], lambda_max: int) -> list[BlockKey]:
        return make_frame(self.frame, 0).useful_keys(outputs, lambda_max)


class Readout(Float64):
    """The weights of one sector. The first input of an invariant sector is the intercept's."""

    input_scale: Tensor
    output_scale: Tensor

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(n_inputs, n_outputs, dtype=torch.float64))
        self.register_buffer("input_scale", torch.ones(n_inputs, 1, dtype=torch.float64))
        self.register_buffer("output_scale", torch.ones(n_outputs, dtype=torch.float64))

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.contiguous() @ self.matrix().to(inputs.dtype)

    def matrix(self) -> Tensor:
        return self.weight * self.output_scale / self.input_scale


class RidgeHead(Head):
    """A head that is linear in its weights, y = X w in each sector of a frame. X is its `design` matrix.

    `forward` has two stages, so that training need not repeat the first.
    """

    keeps_encoded: ClassVar[bool] = False
    """Whether the result of the first stage is small enough to be kept for all epochs."""

    def __init__(
        self, inputs: Mapping[BlockKey, int], outputs: Mapping[BlockKey, int], cutoff: float, settings: RidgeSettings
    ) -> None:
        super().__init__(inputs, outputs, cutoff)
        self.settings, self.equivariant = settings, settings.frame != "fixed"
        self.regulariser, self.folds, self.whiten = settings.regulariser, settings.folds, settings.whiten
        self.frame = make_frame(settings.frame, max(key.irrep.lam for key in [*inputs, *outputs]))
        self.n_features, self.n_outputs = self.frame.widths(inputs), self.frame.widths(outputs)
        self.m_max: dict[Elements, int] | None = {  # no output has a higher |m|
            kind: max((key.irrep.lam for key in outputs if key.elements == kind), default=0)
            for kind in {key.elements for key in [*inputs, *outputs]}
        }
        self.readouts = ModulesByName({str(s): Readout(self.width(s), n) for s, n in self.n_outputs.items()})

    def forward(self, features: Blocks, batch: Batch) -> Blocks:
        with torch.autocast("cuda" if batch.positions.is_cuda else "cpu", enabled=False):  # large terms cancel
            rotations = self.rotations(batch)
            return self.frame.merge(self.decode(self.encode(features, batch, rotations)), self.outputs, rotations)

    def in_pieces(self, pieces: Samples) -> Iterator[Blocks]:
        return (self(features, piece) for features, piece in pieces)

    def rotations(self, batch: Batch) -> Rotations:
        return self.frame.rotations([*self.inputs, *self.outputs], batch, self.m_max)

    def encode(self, features: Blocks, batch: Batch, rotations: Rotations) -> object:
        """The first stage, which has no weights to train."""
        return self.design(features, batch, rotations)

    def decode(self, encoded: Any) -> Sectors:
        """The second stage, which ends in the head's frame."""
        return {sector: self.readouts[str(sector)](rows) for sector, rows in encoded.items()}

    def design(self, features: Blocks, batch: Batch, rotations: Rotations) -> Sectors:
        """Return X as (sample, component, column), for the kinds of tuples that the batch contains."""
        if not isinstance(features, Mapping):
            raise InputError(
                f"a head takes blocks, not a {type(features).__name__}. symmetry.from_e3nn and features.symmetrise "
                "make them of e3nn's features."
            )
        sectors = [sector for sector in self.n_outputs if sector.elements in batch.tuples]
        features = {key: values.to(batch.positions.dtype) for key, values in features.items()}
        columns = self.columns(self.frame.split(features, rotations, self.inputs), sectors)
        design = {}
        for sector in sectors:
            tuples = batch.tuples[sector.elements]
            design[sector] = columns.get(sector, batch.positions.new_zeros(len(tuples.atoms), sector.dim, 0))
            if sector.invariant:  # the intercept fades with the features
                design[sector] = torch.cat([envelope(batch.points(tuples), self.cutoff), design[sector]], dim=-1)
        return design

    def columns(self, features: Sectors, sectors: list[Sector]) -> Sectors:
        """Return X but for the intercept. Here it is the features themselves."""
        return features

    def width(self, sector: Sector) -> int:
        """Return the number of columns of X."""
        return sector.invariant + self.n_features.get(sector, 0)

    def floats_per_sample(self, kind: Elements) -> int:
        return sum(sector.dim * self.width(sector) for sector in self.n_outputs if sector.elements == kind)

    @property
    def needs_gradients(self) -> bool:
        return super().needs_gradients or not self.has_stages

    @property
    def has_stages(self) -> bool:
        """Whether `forward` is still `encode` and then `decode`."""
        return "forward" not in self.replaces()

    # What the ridge regression asks

    size_keys: ClassVar[str] = ""
    """The head's own keys that make X wide, for the message about too little memory."""

    @property
    def closed_form(self) -> "RidgeHead":
        return self

    def penalty_basis(self, sector: Sector) -> Tensor | None:
        """Return B such that the weights B v of X's last columns have the penalty |v|², or None for the identity."""
        return None

    def floats_to_fit(self, sector: Sector) -> int:
        """Return how many numbers `fit` and `penalty_basis` hold for a sector."""
        return 0

    @torch.no_grad()
    def add_weights(self, sector: Sector, weight: Tensor, input_scale: Tensor, output_scale: Tensor) -> None:
        """Add to a sector's weights, and store them in units in which one learning rate suits all sectors."""
        readout = self.readouts[str(sector)]
        readout.weight.copy_((readout.matrix() + weight) * input_scale[:, None] / output_scale)
        readout.input_scale.copy_(input_scale[:, None])
        readout.output_scale.copy_(output_scale)

    def calibrate(self, examples: Samples, known: Collection[Elements] = (), gather: Gather = alone) -> None:
        """As `fit`, but once the ridge's weights are set."""
