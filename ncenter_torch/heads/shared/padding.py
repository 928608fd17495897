"""One set of shells for all elements, so that every block of a matrix has the same shape."""

from itertools import accumulate, product

import numpy as np
import torch
from torch import Tensor, nn

from ncenter_torch.heads.frames import axial_index, by_m
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.blocks import in_order_of_m
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.constants import Constants
from ncenter_torch.symmetry.coupling import products
from ncenter_torch.symmetry.equivariants import Irrep
from ncenter_torch.symmetry.harmonics import clebsch_gordan

Shell = tuple[int, int]
"""l, and how many shells of that l lie further out. So the valence shells of all elements line up."""

Channel = tuple[Shell, Shell, Irrep]


class Padding(nn.Module):
    """Blocks (..., n, n) in the union of the elements' shells, with zeros where an element lacks one.

    Each shell is in the order m = -l..l. `couple` and `to_axial` are orthogonal maps of a block's n² entries.

    Args:
        elements: their positions in this list index all tables.
    """

    orbitals: Tensor  # (element, n): each orbital's place among those of its atom in PySCF's order, or -1
    pair_of: Tensor  # (axial channel,): its two shells
    reversed: Tensor  # (n²,): for each axial entry of a pair, the one that it comes from when the pair is reversed

    def __init__(self, basis: Basis, elements: list[int]) -> None:
        super().__init__()
        own = [[(l, ls[k + 1 :].count(l)) for k, l in enumerate(ls)] for ls in map(basis.shells.__getitem__, elements)]
        self.shells: list[Shell] = sorted(set().union(*own))
        self.l_max, sizes = self.shells[-1][0], [2 * l + 1 for l, _ in self.shells]
        self.size, starts = sum(sizes), [0, *accumulate(sizes)]
        self.places = np.full((len(elements), self.size), -1)
        for row, z, shells in zip(self.places, elements, own, strict=True):
            for shell, orbitals in zip(shells, in_order_of_m(basis.shells[z]), strict=True):
                row[starts[self.shells.index(shell)] :][: len(orbitals)] = orbitals
        self.register_buffer("orbitals", torch.from_numpy(self.places), persistent=False)

        coupled: dict[Irrep, dict[Channel, Tensor]] = {}
        for (p, left), (q, right) in product(enumerate(self.shells), repeat=2):
            for irrep in products(Irrep(left[0]), Irrep(right[0])):
                rows = torch.zeros(self.size, self.size, irrep.dim, dtype=torch.float64, device="cpu")
                rows[starts[p] : starts[p + 1], starts[q] : starts[q + 1]] = clebsch_gordan(
                    left[0], right[0], irrep.lam
                )
                coupled.setdefault(irrep, {})[left, right, irrep] = rows.flatten(0, 1).T  # (μ, n²)
        axial: list[dict[Channel, Tensor]] = [{} for _ in range(2 * self.l_max + 2 if self.l_max else 1)]
        for irrep, channels in sorted(coupled.items()):
            for (channel, rows), m in product(channels.items(), range(irrep.lam + 1)):
                axial[axial_index(m, irrep)][channel] = by_m(rows[None], irrep)[0, max(2 * m - 1, 0) : 2 * m + 1]

        self.by_irrep = {irrep: list(channels) for irrep, channels in sorted(coupled.items())}
        self.by_axial = [list(channels) for channels in axial]
        """The channels of each irrep, and of each irrep of a bond's axis."""

        tables = {"coupled": [coupled[irrep] for irrep in self.by_irrep], "axial": axial}
        matrices = {
            name: torch.cat([torch.stack(list(group.values()), dim=1).flatten(0, 1) for group in groups])
            for name, groups in tables.items()
        }
        l, m = np.array([(l, m) for l, _ in self.shells for m in range(-l, l + 1)]).T
        arrays = {"mirror": (-1) ** ((l + m) % 2), "same m": (l == l[:, None]) & (m == m[:, None])}
        arrays["members"] = np.repeat(np.eye(len(sizes)), sizes, axis=0)  # (n, shell)
        table, mirror = matrices["axial"].numpy(), np.outer(arrays["mirror"], arrays["mirror"])
        exchange = (table.reshape(-1, *mirror.shape).swapaxes(1, 2) * mirror).reshape(table.shape) @ table.T
        arrays["reversed"] = exchange.sum(axis=1).round()  # each row has one entry, which is ±1
        self.register_buffer("reversed", torch.from_numpy(np.abs(exchange).argmax(axis=1)), persistent=False)
        self.tables = Constants(matrices | {name: torch.from_numpy(x).double() for name, x in arrays.items()})
        pairs = [self.shells.index(p) * len(sizes) + self.shells.index(q) for own in self.by_axial for p, q, _ in own]
        self.register_buffer("pair_of", torch.tensor(pairs, device="cpu"), persistent=False)

    def per_orbital(self, values: Tensor) -> Tensor:
        """Repeat (..., shell, shell) to (..., n, n)."""
        members = self.tables.get("members", values)
        return members @ values @ members.T

    def per_shell(self, blocks: Tensor) -> Tensor:
        """Sum (..., n, n) to (..., shell, shell)."""
        members = self.tables.get("members", blocks)
        return members.T @ blocks @ members

    def per_channel(self, values: Tensor) -> tuple[Tensor, ...]:
        """Repeat (..., shell, shell) to (..., channel) for each axial irrep."""
        return values.flatten(-2).index_select(-1, self.pair_of).split(list(map(len, self.by_axial)), dim=-1)

    def present(self, first: Tensor, second: Tensor) -> Tensor:
        """Take the elements of two atoms, and return (sample, 1, n, n): whether they have each entry."""
        return (self.orbitals[first, None, :, None] >= 0) & (self.orbitals[second, None, None, :] >= 0)

    def read(self, batch: Batch, elements: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Return the blocks (sample, matrix, n, n) of the batch's `matrices` between these atoms.

        The entries that are not `present` hold arbitrary numbers.
        """
        assert batch.matrices is not None
        counts = (self.orbitals >= 0).sum(dim=1)[elements]
        sizes = counts.new_zeros(batch.cells.shape[0]).index_add(0, batch.structure, counts)
        offsets = counts.cumsum(0) - counts - (sizes.cumsum(0) - sizes)[batch.structure]
        orbitals, owners = self.orbitals[elements].clamp(min=0) + offsets[:, None], batch.structure[first, None]
        rows = ((sizes**2).cumsum(0) - sizes**2)[owners] + orbitals[first] * sizes[owners]
        places = (rows[:, None, :, None] + orbitals[second, None, None, :]).flatten(2)
        shape = len(first), *batch.matrices.shape
        blocks = batch.matrices.expand(shape).gather(2, places.expand(-1, shape[1], -1))
        return blocks.unflatten(2, (self.size, self.size))

    def rotations(self, wigner: list[Tensor]) -> Tensor:
        """Take the Wigner matrices of bonds, and return (2 × pair, 1, n, n) for them and for their mirror images."""
        rows, start = [], 0
        for l, _ in self.shells:
            rows.append(nn.functional.pad(wigner[l], (start, self.size - start - 2 * l - 1)))
            start += 2 * l + 1
        forward = torch.cat(rows, dim=1)
        return torch.cat([forward, forward * self.tables.get("mirror", forward)[:, None]])[:, None]

    def couple(self, blocks: Tensor) -> Tensor:
        """Take (..., n, n), and return (..., n²) in the order (irrep, μ, channel)."""
        return blocks.flatten(-2) @ self.tables.get("coupled", blocks).T

    def uncouple(self, coupled: Tensor) -> Tensor:
        return (coupled @ self.tables.get("coupled", coupled)).unflatten(-1, (self.size, self.size))

    def split(self, coupled: Tensor) -> dict[Irrep, Tensor]:
        """Take (sample, matrix, n²), and return for each irrep (sample, μ, matrix, channel)."""
        pieces = coupled.split([irrep.dim * len(channels) for irrep, channels in self.by_irrep.items()], dim=-1)
        return {k: x.unflatten(-1, (k.dim, -1)).transpose(1, 2) for k, x in zip(self.by_irrep, pieces, strict=True)}

    def to_axial(self, blocks: Tensor, rotations: Tensor) -> list[Tensor]:
        """Take (pair, matrix, n, n), and return for each axial irrep (edge, component, matrix, channel).

        The edges are the pairs and then their reverses, which have the transposed blocks in the mirrored frames.
        """
        forward = _turned(blocks, rotations[: len(blocks)]).flatten(-2) @ self.tables.get("axial", blocks).T
        backward = forward.gather(-1, self.reversed.expand_as(forward)) * self.tables.get("reversed", forward)
        return list(map(torch.cat, zip(self._by_axial(forward), self._by_axial(backward), strict=True)))

    def from_axial(self, values: list[Tensor], rotations: Tensor) -> Tensor:
        """Return the blocks of edges. The list may end early, and the higher |m| are then zero."""
        flat = torch.cat([x.transpose(1, 2).flatten(2) for x in values], dim=-1)
        blocks = (flat @ self.tables.get("axial", flat)[: flat.shape[-1]]).unflatten(-1, (self.size, self.size))
        return _turned(blocks, rotations.mT)

    def _by_axial(self, values: Tensor) -> list[Tensor]:
        dims = [1 if axial < 2 else 2 for axial in range(len(self.by_axial))]
        pieces = values.split([dim * len(own) for dim, own in zip(dims, self.by_axial, strict=True)], dim=-1)
        return [x.unflatten(-1, (dim, -1)).transpose(1, 2) for dim, x in zip(dims, pieces, strict=True)]


def _turned(blocks: Tensor, rotations: Tensor) -> Tensor:
    """Return R B Rᵀ for blocks (sample, matrix, n, n), with one product for all matrices of a sample."""
    for _ in range(2):
        blocks = (blocks.flatten(1, 2) @ rotations[:, 0].mT).view(blocks.shape).mT
    return blocks
