"""Two matrices, one for each spin, as the target of one head."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.blocks import MatrixBlocks
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Blocks, Elements


class SpinBlocks(nn.Module):
    """`MatrixBlocks` for stacks (α, β). A block's channels are those of (α + β)/2, then those of (α - β)/2."""

    def __init__(self, basis: Basis, kinds: Iterable[Elements]) -> None:
        super().__init__()
        self.single = MatrixBlocks(basis, kinds)
        self.channels = {key: 2 * count for key, count in self.single.channels.items()}

    def to_blocks(self, matrices: Sequence[Tensor], batch: Batch) -> Blocks:
        blocks = self.single.to_blocks(matrices, batch)
        return {key: torch.cat([alpha + beta, alpha - beta], dim=-1) / 2 for key, (alpha, beta) in blocks.items()}

    def from_blocks(self, blocks: Blocks, batch: Batch) -> list[Tensor]:
        means, splittings = (
            self.single.from_blocks({key: values.chunk(2, dim=-1)[half] for key, values in blocks.items()}, batch)
            for half in (0, 1)
        )
        return [torch.stack([mean + split, mean - split]) for mean, split in zip(means, splittings, strict=True)]
