"""What a closed form gives the shared network: two-center tables, and the sizes of what they leave."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ncenter_torch.heads.shared.graph import N_RADIAL, Bonds, Graph
from ncenter_torch.heads.shared.padding import Padding
from ncenter_torch.parts import Float64, Gather
from ncenter_torch.symmetry.equivariants import SCALAR

N_SITE = 8
"""The radial functions of a neighbour's effect on an atom's own block."""

ROUGHNESS, STIFFNESS = 1e-7, 20.0
"""The penalty on the n-th radial function is 1 + n⁴ times the first, plus the second times the share of the squares
that no table explains. Many-body terms are noise to a table, and would make it swing where it has no data."""

INERTIA = 1.0
"""A further penalty on changing the table of a pair that is known. It is worth about one sample."""

Padded = tuple[Graph, Tensor, Tensor]
"""A batch, and blocks (sample, matrix, n, n) on its atoms and on its pairs."""


class Sizes(Float64):
    """The mean of each element's own block, and the root mean square of each pair of shells in each kind of block.

    A pair of elements that has not been seen gets the size that those shells have in the others.
    """

    mean: Tensor  # (element, matrix, shell, shell): of the entries with equal l and m, which are invariant on average
    of_atoms: Tensor  # (element, matrix, shell, shell)
    of_pairs: Tensor  # (element, element, matrix, shell, shell)
    typical: Tensor  # (matrix,): over all of those

    def __init__(self, n_elements: int, n_matrices: int, padding: Padding) -> None:
        super().__init__()
        shape = n_matrices, len(padding.shells), len(padding.shells)
        self.register_buffer("mean", torch.zeros(n_elements, *shape, dtype=torch.float64))
        self.register_buffer("of_atoms", torch.zeros(n_elements, *shape, dtype=torch.float64))
        self.register_buffer("of_pairs", torch.zeros(n_elements, n_elements, *shape, dtype=torch.float64))
        self.register_buffer("typical", torch.zeros(n_matrices, dtype=torch.float64))

    def on_atoms(self, padding: Padding, elements: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the size of each atom's block, as (atom, matrix, n, n)."""
        mean = padding.per_orbital(self.mean) * padding.tables.get("same m", self.mean)
        return mean.to(like)[elements], padding.per_orbital(self.of_atoms).to(like)[elements]

    def scaled(self, padding: Padding, blocks: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Return the blocks between atoms of these elements in units of their size."""
        factors = padding.per_orbital(inverse(self.of_pairs)).to(blocks).flatten(0, 1)
        return blocks * factors.index_select(0, first * len(self.of_pairs) + second)

    def fit(
        self, padding: Padding, samples: Iterable[Padded], new: Tensor, gather: Gather, all_means: bool = False
    ) -> None:
        """`new` (element, 1 + element) says which atoms, and which pairs, to fit. `all_means` adds the others' mean."""
        n_elements, same = len(self.mean), padding.tables.get("same m", self.mean)
        sums = [torch.zeros_like(x) for x in (self.mean, self.of_atoms, self.of_pairs.flatten(0, 1))]
        counts = self.mean.new_zeros(n_elements), self.mean.new_zeros(n_elements**2)
        for graph, atoms, pairs in samples:
            i, j = graph.elements[graph.pairs.atoms].unbind(dim=1)
            kinds, squares = torch.cat([i * n_elements + j, j * n_elements + i]), padding.per_shell(pairs.double() ** 2)
            sums[0].index_add_(0, graph.elements, padding.per_shell(atoms.double() * same))
            sums[1].index_add_(0, graph.elements, padding.per_shell(atoms.double() ** 2))
            sums[2].index_add_(0, kinds, torch.cat([squares, squares.mT]))
            for count, index in zip(counts, (graph.elements, kinds), strict=True):
                count.index_add_(0, index, count.new_ones(len(index)))
        traces, on_atoms, on_pairs, n_atoms, n_pairs = _summed([*sums, *counts], gather)
        n_atoms, n_pairs = n_atoms[:, None, None, None], n_pairs[:, None, None, None]
        entries, diagonal = padding.per_shell(torch.ones_like(same)), padding.per_shell(same).clamp(min=1)
        mean = traces / diagonal / n_atoms.clamp(min=1)
        variance = on_atoms / n_atoms.clamp(min=1) - diagonal * mean**2
        present = padding.per_shell(padding.present(*_all_pairs(n_elements, same.device)).double()) > 0
        pooled = on_pairs.sum(dim=0) / (n_pairs * present).sum(dim=0).clamp(min=1)
        squares = (on_pairs + pooled) / (n_pairs + 1) * present  # as if there were one more pair, of the pooled size
        own = present[:: n_elements + 1]
        self.mean[new[:, 0] | all_means] = mean[new[:, 0] | all_means]
        self.of_atoms[new[:, 0]] = (_floored(variance.clamp(min=0) / entries) * own)[new[:, 0]]
        self.of_pairs[new[:, 1:]] = (_floored(squares / entries) * present)[new[:, 1:].flatten()]
        if new.all():
            self.typical.copy_(self.of_pairs.square().mean(dim=(0, 1, 3, 4)).sqrt())


class Tables(Float64):
    """A Slater-Koster model: each pair's block, and its effect on its atom's, as functions of its length alone.

    In the frame of the bond they have only Σ⁺ components. Those of a pair of elements are drawn towards the ones that
    fit all pairs together, which is what a pair that has not been seen gets.
    """

    pair: Tensor  # (element, element, radial function, matrix, channel)
    site: Tensor
    constant: Tensor  # (element, matrix, channel)

    def __init__(self, n_elements: int, n_matrices: int, padding: Padding) -> None:
        super().__init__()
        shape = n_matrices, len(padding.by_axial[0])
        self.register_buffer("pair", torch.zeros(n_elements, n_elements, N_RADIAL, *shape, dtype=torch.float64))
        self.register_buffer("site", torch.zeros(n_elements, n_elements, N_SITE, *shape, dtype=torch.float64))
        self.register_buffer("constant", torch.zeros(n_elements, *shape, dtype=torch.float64))

    def forward(self, bonds: Bonds, elements: Tensor) -> Tensor:
        """Return (edge, 1, 2 × matrix, channel): the pair's Σ⁺ components, and then those for its first atom."""
        radial, i, j = bonds.radial()[:, None], elements[bonds.first], elements[bonds.second]
        pair = radial @ self.pair.to(radial.dtype)[i, j].flatten(2)
        site = radial[..., :N_SITE] @ self.site.to(radial.dtype)[i, j].flatten(2)
        return torch.cat([pair, site], dim=-1).unflatten(-1, (-1, self.pair.shape[-1]))

    def on_atoms(self, padding: Padding, elements: Tensor, like: Tensor) -> Tensor:
        identity = torch.eye(padding.size, dtype=self.constant.dtype, device=like.device)
        return padding.from_axial([self.constant[:, None]], identity.expand(len(self.constant), 1, -1, -1)).to(like)[
            elements
        ]

    def add_fit(
        self,
        padding: Padding,
        wigner: Callable[[Tensor], list[Tensor]],
        samples: Iterable[Padded],
        new: Tensor,
        gather: Gather,
    ) -> None:
        """Add the tables that fit these blocks best. Those that are not `new` change only by their own samples."""
        n_elements, like = len(self.constant), self.constant
        irreps = [irrep for irrep in padding.by_irrep if irrep.sigma > 0]  # in the order of the Σ⁺ channels
        width, n_outputs = 1 + n_elements * N_SITE, like[0].numel()
        of_pairs = like.new_zeros(n_elements**2, N_RADIAL, N_RADIAL + n_outputs)  # Xᵀ [X | Y]
        squares = like.new_zeros(n_elements**2, n_outputs)
        of_sites = [like.new_zeros(n_elements, width, width + like.shape[1] * len(padding.by_irrep[k])) for k in irreps]
        for graph, atoms, pairs in samples:
            targets = padding.split(padding.couple(atoms.double()))
            densities = [like.new_zeros(len(atoms) * n_elements, irrep.dim, N_SITE) for irrep in irreps]
            for bonds, blocks in zip(graph.bonds(), graph.in_turns(pairs.double()), strict=True):
                matrices, radial = wigner(bonds.vectors.double()), bonds.radial().double()
                i, j = graph.elements[bonds.first], graph.elements[bonds.second]
                x = radial * bonds.fading[:, None]
                y = padding.to_axial(blocks, padding.rotations(matrices))[0].flatten(1)
                _add_moments(of_pairs, i * n_elements + j, x[:, None], y[:, None])
                squares.index_add_(0, i * n_elements + j, y**2)
                reaching = radial[:, :N_SITE] * bonds.reach()[:, None]
                for density, irrep in zip(densities, irreps, strict=True):
                    axis = matrices[irrep.lam][:, irrep.lam, :, None]  # what m=0 along the bond is on the lab's axes
                    terms = torch.cat([axis, (-1) ** irrep.lam * axis]) * reaching[:, None]
                    density.index_add_(0, bonds.first * n_elements + j, terms)
            for moments, density, irrep in zip(of_sites, densities, irreps, strict=True):
                x = density.unflatten(0, (-1, n_elements)).transpose(1, 2).flatten(2)
                x = torch.nn.functional.pad(x, (1, 0), value=100.0 * (irrep == SCALAR))  # so large that it is free
                _add_moments(moments, graph.elements, x, targets[irrep].flatten(2))
        squares, of_pairs, *of_sites = _summed([squares, of_pairs, *of_sites], gather)

        penalty = ROUGHNESS * (1 + torch.arange(N_RADIAL).to(like) ** 4)
        present = padding.present(*_all_pairs(n_elements, like.device)).to(like)
        channels = padding.per_channel(padding.per_shell(present[:, 0]).sign())[0]
        present = channels.repeat(1, like.shape[1])  # (kind, output)
        xx, xy = of_pairs.split([N_RADIAL, n_outputs], dim=-1)
        all_xx, all_xy = torch.einsum("ko,kab->oab", present, xx), xy.sum(dim=0).T
        pooled = _smooth_fit(all_xx, all_xy, squares.sum(dim=0), torch.zeros_like(all_xy))
        is_known = (~new).to(like)
        own = [
            _smooth_fit(xx[kind], xy[kind].T, squares[kind], prior=(1 - known) * pooled, inertia=INERTIA * known)
            for kind, known in enumerate(is_known[:, 1:].flatten().tolist())
        ]
        self.pair += (torch.stack(own).mT * present[:, None]).view_as(self.pair)

        penalty = torch.cat([penalty[:1], 10 * penalty[:N_SITE].repeat(n_elements)])
        inertia = INERTIA * torch.cat([100**2 * is_known[:, :1], is_known[:, 1:].repeat_interleave(N_SITE, 1)], dim=1)
        penalty = (penalty + inertia).diag_embed()
        solved = [torch.linalg.solve(each[..., :width] + penalty, each[..., width:]) for each in of_sites]
        weights = torch.cat([each.unflatten(-1, (like.shape[1], -1)) for each in solved], dim=-1)
        self.constant += 100 * weights[:, 0]
        self.site += weights[:, 1:].unflatten(1, (n_elements, N_SITE))


def _smooth_fit(xx: Tensor, xy: Tensor, squares: Tensor, prior: Tensor, inertia: float = 0) -> Tensor:
    """Return the coefficients (output, radial function), drawn towards `prior` as far as each output is noisy."""
    shape = 1 + torch.arange(N_RADIAL).to(xy) ** 4

    def fit(strength: Tensor) -> Tensor:
        penalty = strength[:, None] * shape + inertia
        return torch.linalg.solve(xx + penalty.diag_embed(), xy + penalty * prior)

    trial = fit(torch.full_like(squares, 1000 * ROUGHNESS))
    unexplained = squares - (trial * (2 * xy - (xx @ trial[..., None])[..., 0])).sum(dim=1)
    return fit(ROUGHNESS + STIFFNESS * (unexplained / squares.clamp(min=1e-30)).clamp(0, 1))


def inverse(sizes: Tensor) -> Tensor:
    """Return 1 / size, and zero for the shells that an element lacks."""
    return torch.where(sizes > 0, 1 / sizes, 0)


def _add_moments(moments: Tensor, kinds: Tensor, x: Tensor, y: Tensor) -> None:
    """Take (sample, component, column), and add Xᵀ [X | Y] of each kind's samples."""
    for kind in kinds.unique().tolist():
        rows = torch.cat([x[kinds == kind], y[kinds == kind]], dim=-1).flatten(0, 1)
        moments[kind] += rows[:, : x.shape[-1]].T @ rows


def _summed(tensors: list[Tensor], gather: Gather) -> list[Tensor]:
    by_rank = gather([tensor.cpu() for tensor in tensors])
    return [torch.stack(terms).sum(dim=0).to(tensors[0].device) for terms in zip(*by_rank, strict=True)]


def _all_pairs(n_elements: int, device: torch.device) -> tuple[Tensor, Tensor]:
    kinds = torch.arange(n_elements**2, device=device)
    return kinds // n_elements, kinds % n_elements


def _floored(squares: Tensor) -> Tensor:
    """Return the root. What happens to vanish in the sample, as by symmetry, keeps a small share of the usual size."""
    return (squares + 1e-4 * squares.mean(dim=(0, 2, 3), keepdim=True) + 1e-18).sqrt()
