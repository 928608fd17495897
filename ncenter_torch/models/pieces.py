"""Predicting a crystal or a large molecule a few atoms or pairs at a time, as a block-sparse matrix."""

import torch
from torch import Tensor

from ncenter_torch.models.layouts import SingleBlocks, StackedBlocks
from ncenter_torch.models.model import FUSED_GAIN, Model
from ncenter_torch.orbitals.sparse import BlockMatrix
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Elements

FLOATS_PER_PIECE = 4_000_000
"""The features of those few have about this many numbers."""


@torch.no_grad()
def sparse_values(model: Model, layout: SingleBlocks | StackedBlocks, batch: Batch) -> BlockMatrix:
    """Take the batch of one structure. If either part cannot work in pieces, the whole is one piece."""
    sizes = {kind: max(1, FLOATS_PER_PIECE // model.floats_per_sample(kind)) for kind in model.kinds}
    if fused_in_pieces := getattr(model.head.fused_with(model.features), "in_pieces", None):
        results = fused_in_pieces(batch.pieces({kind: FUSED_GAIN * size for kind, size in sizes.items()}))
    elif model.features.offers("in_pieces") and model.head.offers("in_pieces"):
        results = model.head.in_pieces(model.features.in_pieces(batch.pieces(sizes)))
    else:
        results = iter([model(batch)])
    values: dict[Elements, Tensor] = {}
    done = dict.fromkeys(batch.tuples, 0)
    for kind, piece in (item for blocks in results for item in layout.uncouple(blocks).items()):
        if kind not in values:
            shape = *piece.shape[:-3], len(batch.tuples[kind].atoms), *piece.shape[-2:]
            values[kind] = torch.empty(shape, dtype=torch.float64, device="cpu")
        values[kind].narrow(-3, done[kind], piece.shape[-3]).copy_(piece)
        done[kind] += piece.shape[-3]
    return BlockMatrix.from_batch(values, batch, layout.basis)
