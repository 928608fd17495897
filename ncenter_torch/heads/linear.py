"""The linear head: each block is a weighted sum of the features of its own symmetry."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ncenter_torch.errors import InputError, require_choice, require_count, require_positive
from ncenter_torch.heads.frames import FRAMES, Rotations, Sector, Sectors, make_frame
from ncenter_torch.structures.batch import Batch
from ncenter_torch.structures.cutoff import envelope
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements


class Readout(nn.Module):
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


class LinearHead(nn.Module):
    """⟨H; Q; λμ⟩ = Σ_q w_q^(Q,λ) ⟨q|features; λμ⟩, plus an intercept for invariants.

    Args:
        inputs, outputs: the channels of the features and of the targets.
        cutoff: the pair cutoff, at which the intercept fades with the features.
        frame: `lab`, `bond` or `fixed`; see `heads.frames`.
        regulariser: the ridge penalty, relative to the summed squares of a sector's features.
            None chooses one for each block by cross-validation.
        folds: the number of folds, which hold whole structures.
        whiten: before the penalty, each feature is divided by its root mean square to this power.
    """

    def __init__(
        self,
        inputs: Mapping[BlockKey, int],
        outputs: Mapping[BlockKey, int],
        cutoff: float,
        frame: str = "lab",
        regulariser: float | None = None,
        folds: int = 3,
        whiten: float = 0.0,
    ) -> None:
        super().__init__()
        require_choice("frame", frame, FRAMES)
        require_count("folds", folds, least=2)
        if regulariser is not None:
            require_positive("regulariser", regulariser)
        if not isinstance(whiten, int | float) or not 0 <= whiten <= 1:
            raise InputError(f"whiten is {whiten!r}, but must lie between 0 and 1.")
        self.inputs, self.outputs, self.cutoff = dict(sorted(inputs.items())), dict(sorted(outputs.items())), cutoff
        self.regulariser, self.folds, self.whiten = regulariser, folds, whiten
        self.frame = make_frame(frame, max(key.irrep.lam for key in [*inputs, *outputs]))
        self.n_features, self.n_outputs = self.frame.widths(inputs), self.frame.widths(outputs)
        self.m_max: dict[Elements, int] | None = {  # no output has a higher |m|
            kind: max((key.irrep.lam for key in outputs if key.elements == kind), default=0)
            for kind in {key.elements for key in [*inputs, *outputs]}
        }
        self.readouts = nn.ModuleDict({str(s): Readout(self.width(s), n) for s, n in self.n_outputs.items()})

    def width(self, sector: Sector) -> int:
        """Return the number of columns in a sector's design matrix."""
        return sector.invariant + self.n_features.get(sector, 0)

    def rotations(self, batch: Batch) -> Rotations:
        return self.frame.rotations([*self.inputs, *self.outputs], batch, self.m_max)

    def forward(self, features: Blocks, batch: Batch) -> Blocks:
        rotations = self.rotations(batch)
        return self.frame.merge(self.decode(self.encode(features, batch, rotations)), self.outputs, rotations)

    def in_pieces(self, pieces: Iterable[tuple[Blocks, Batch]]) -> Iterator[Blocks]:
        """Yield the result of `forward` for each of `Batch.pieces`, given with its features."""
        return (self(features, piece) for features, piece in pieces)

    def encode(self, features: Blocks, batch: Batch, rotations: Rotations) -> Any:
        """The first half of `forward`, which has no weights to train."""
        return self.design(features, batch, rotations)

    def decode(self, encoded: Any) -> Sectors:
        """The second half, which ends in the head's frame."""
        return {sector: self.readouts[str(sector)](rows) for sector, rows in encoded.items()}

    def design(self, features: Blocks, batch: Batch, rotations: Rotations) -> Sectors:
        """Return what the weights multiply, for the kinds of tuples that the batch contains."""
        sectors = [sector for sector in self.n_outputs if sector.elements in batch.tuples]
        columns = self.columns(self.frame.split(features, rotations, self.inputs), sectors)
        design = {}
        for sector in sectors:
            tuples = batch.tuples[sector.elements]
            parts = [envelope(batch.points(tuples), self.cutoff)] if sector.invariant else []
            parts.append(columns.get(sector, batch.positions.new_zeros(len(tuples.atoms), sector.dim, 0)))
            design[sector] = torch.cat(parts, dim=-1) if sector.invariant else parts[0]
        return design

    def columns(self, features: Sectors, sectors: list[Sector]) -> Sectors:
        """Return the design matrices but for the intercept. Here they are the features themselves."""
        return features

    @torch.no_grad()
    def add_weights(self, sector: Sector, weight: Tensor, input_scale: Tensor, output_scale: Tensor) -> None:
        """Add to a sector's weights, and store them in units in which one learning rate suits all sectors."""
        readout: Any = self.readouts[str(sector)]
        readout.weight.copy_((readout.matrix() + weight) * input_scale[:, None] / output_scale)
        readout.input_scale.copy_(input_scale[:, None])
        readout.output_scale.copy_(output_scale)

    def penalty_basis(self, sector: Sector) -> Tensor | None:
        """Return B such that the weights B v have the penalty |v|², or None if that is the identity."""
        return None
