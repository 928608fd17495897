"""The axes on which a head mixes features: those of the laboratory, or those of each bond.

A frame sorts the components of `Blocks` into sectors. Symmetry allows any linear map within a sector, and
none between two. Features and targets are sorted alike, so a head is one weight matrix for each sector.
"""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements, exchanges, symbols
from ncenter_torch.symmetry.equivariants import SCALAR, Irrep, concatenate, irreps_up_to
from ncenter_torch.symmetry.rotations import WignerD, bond_rotation


class Sector(NamedTuple):
    elements: Elements
    name: str
    dim: int
    """How many components share each weight."""

    invariant: bool
    """Whether the sector holds plain numbers. Only those take an intercept."""

    irrep: Irrep | None = None
    """On the lab's axes: its irrep."""

    axial: int = -1
    swap: int = 0
    """In the frame of a bond: the `axial_index` of its components, and their factor when like atoms swap."""

    def __str__(self) -> str:
        return f"{symbols(self.elements)} {self.name}"


Sectors = dict[Sector, Tensor]
"""For each sector, a tensor (sample, dim, channel)."""

Rotations = dict[tuple[Elements, Irrep], Tensor]


class LabFrame(nn.Module):
    """The paper's form: each block is a sector, and its 2λ+1 components share their weights."""

    def sectors(self, key: BlockKey) -> list[Sector]:
        """Return the sectors of a block's components, in their order."""
        name = str(key).partition(" ")[2]
        return [Sector(key.elements, name, key.irrep.dim, key.irrep == SCALAR and key.exchange >= 0, key.irrep)]

    def rotations(
        self, keys: Iterable[BlockKey], batch: Batch, m_max: Mapping[Elements, int] | None = None
    ) -> Rotations:
        """Return the matrices that turn blocks into this frame, for those that need turning.

        With `m_max`, they may lack the rows of higher |m|, and `split` then leaves those sectors out.
        """
        return {}

    def scalar_sector(self, elements: Elements) -> Sector:
        """Return the sector of the invariants that do not change when like atoms swap."""
        return self.sectors(BlockKey(elements, exchanges(elements)[0], SCALAR))[0]

    def useful_keys(self, outputs: Iterable[BlockKey], lambda_max: int, coupled: int = -1) -> list[BlockKey]:
        """Return the features that can contribute to `outputs`: their own keys, and others up to λ_max.

        A head that couples sectors can use all features up to λ = `coupled`.
        """
        outputs = list(outputs)
        needed = {sector for key in outputs for sector in self.sectors(key)}
        kinds = dict.fromkeys(key.elements for key in outputs)
        needed |= set(map(self.scalar_sector, kinds))
        others = (BlockKey(k, eta, i) for k in kinds for eta in exchanges(k) for i in irreps_up_to(lambda_max))
        return sorted(
            {*outputs, *(key for key in others if key.irrep.lam <= coupled or needed.intersection(self.sectors(key)))}
        )

    def widths(self, channels: Mapping[BlockKey, int]) -> dict[Sector, int]:
        """Return the number of channels in each sector."""
        widths: dict[Sector, int] = {}
        for key, count in channels.items():
            for sector in self.sectors(key):
                widths[sector] = widths.get(sector, 0) + count
        return widths

    def split(self, blocks: Blocks, rotations: Rotations, keys: Iterable[BlockKey] | None = None) -> Sectors:
        """Sort blocks into sectors. Channels follow the sorted keys, which a caller that has them may pass."""
        turned = []
        for key in [key for key in keys or sorted(blocks) if key in blocks]:
            values = blocks[key]
            if (key.elements, key.irrep) in rotations:
                values = rotations[key.elements, key.irrep].to(values.dtype) @ values
            sectors = self.sectors(key)
            if (key.elements, key.irrep) in rotations:
                sectors = sectors[: (values.shape[1] + 1) // 2]
            turned.append(dict(zip(sectors, values.split([s.dim for s in sectors], dim=1), strict=True)))
        return concatenate(turned)

    def merge(self, values: Sectors, channels: Mapping[BlockKey, int], rotations: Rotations) -> Blocks:
        """Undo `split` for blocks of the shape `channels`, whose keys are sorted."""
        blocks, used = {}, dict.fromkeys(values, 0)
        for key, count in channels.items():
            sectors = self.sectors(key)
            if sectors[0] in values:
                block = torch.cat([values[s][..., used[s] : used[s] + count] for s in sectors], dim=1)
                used |= {sector: used[sector] + count for sector in sectors}
                rotation = rotations.get((key.elements, key.irrep))
                blocks[key] = block if rotation is None else rotation.mT.to(block.dtype) @ block
        return blocks


class FixedFrame(LabFrame):
    """Broken symmetry: each component of a λ=1 block has its own weights, to learn one fixed field."""

    def sectors(self, key: BlockKey) -> list[Sector]:
        (whole,) = super().sectors(key)
        if key.irrep.lam != 1:
            return [whole]
        constant = key.irrep.sigma > 0 and key.exchange >= 0
        return [Sector(key.elements, f"{whole.name} {axis}", 1, constant) for axis in "yzx"]


class BondFrame(LabFrame):
    """Pairs are turned so that their bond is the z axis, where all components of equal |m| may mix.

    The second center's Gaussian has only m=0 there, so this mixing spans the CG products with its harmonics
    of every l. The features need to carry its radial part alone. Atoms and triples stay on the lab's axes.
    """

    def __init__(self, l_max: int) -> None:
        super().__init__()
        self.wigner = WignerD(l_max)

    def sectors(self, key: BlockKey) -> list[Sector]:
        return list(_bond_sectors(key)) if len(key.elements) == 2 else super().sectors(key)

    def rotations(
        self, keys: Iterable[BlockKey], batch: Batch, m_max: Mapping[Elements, int] | None = None
    ) -> Rotations:
        wanted = dict.fromkeys((key.elements, key.irrep) for key in keys if len(key.elements) == 2)
        kinds = [kind for kind in dict.fromkeys(kind for kind, _ in wanted) if kind in batch.tuples]
        matrices = {
            kind: self.wigner(bond_rotation(batch.vectors(batch.tuples[kind])), m_max[kind] if m_max else None)
            for kind in kinds
        }
        return {(kind, irrep): by_m(matrices[kind][irrep.lam], irrep) for kind, irrep in wanted if kind in kinds}


@cache
def _bond_sectors(key: BlockKey) -> tuple[Sector, ...]:
    sectors = []
    for m in range(key.irrep.lam + 1):
        # Swapping the atoms also reverses the axis, as a mirror through the middle of the bond would.
        swap = key.exchange * key.irrep.sigma * (-1) ** (key.irrep.lam + m)
        pseudo = m == 0 and key.irrep.sigma < 0
        name = f"m{m}" + " pseudo" * pseudo + {1: " sym", -1: " antisym", 0: ""}[swap]
        axial = axial_index(m, key.irrep)
        sectors.append(Sector(key.elements, name, 2 if m else 1, axial == 0 and swap >= 0, None, axial, swap))
    return tuple(sectors)


def axial_index(m: int, irrep: Irrep) -> int:
    """Number the irreps Σ+, Σ−, Π, Δ, ... of a bond's axis: 0 for m=0, 1 for m=0 of a pseudotensor, else |m| + 1."""
    return m + 1 if m else int(irrep.sigma < 0)


def by_m(values: Tensor, irrep: Irrep) -> Tensor:
    """Reorder (sample, μ, channel) to μ = 0, 1, -1, 2, -2, ...

    Each couple of a pseudotensor is turned by 90°, after which mirrors treat it like that of a tensor.
    """
    middle = values.shape[1] // 2
    cosines, sines = values[:, middle + 1 :], values[:, :middle].flip(1)
    couples = (cosines, sines) if irrep.sigma > 0 else (sines, -cosines)
    return torch.cat([values[:, middle, None], torch.stack(couples, dim=2).flatten(1, 2)], dim=1)


def make_frame(name: str, l_max: int) -> LabFrame:
    return BondFrame(l_max) if name == "bond" else {"lab": LabFrame, "fixed": FixedFrame}[name]()
