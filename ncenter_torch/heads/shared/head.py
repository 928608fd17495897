"""The shared network: one set of weights for all elements, which enter by their embeddings."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ncenter_torch.errors import InputError
from ncenter_torch.features.interface import Features, FeatureSettings, Request
from ncenter_torch.heads.interface import Head, HeadSettings, Labelled, Samples
from ncenter_torch.heads.network.layers import AtomFeatures, BondAxes, Edges, Interaction, PairFeatures, random_weight
from ncenter_torch.heads.network.message_passing import axial_widths
from ncenter_torch.heads.shared.graph import N_RADIAL, Bonds, Graph
from ncenter_torch.heads.shared.growth import Narrowed, Places, axes_of, grow, places_of, shrink
from ncenter_torch.heads.shared.packing import Packing
from ncenter_torch.heads.shared.padding import Padding
from ncenter_torch.heads.shared.reader import ByIrrep, IntegralReader, Turn
from ncenter_torch.heads.shared.tables import Padded, Sizes, Tables
from ncenter_torch.heads.shared.triples import three_center
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.parts import Gather, Modules, alone
from ncenter_torch.registry import register
from ncenter_torch.settings import whole
from ncenter_torch.structures.batch import Batch
from ncenter_torch.structures.cutoff import smooth_cutoff
from ncenter_torch.symmetry.blocks import BlockKey, Blocks, Elements
from ncenter_torch.symmetry.equivariants import SCALAR
from ncenter_torch.symmetry.rotations import WignerD, bond_rotation


@dataclass(frozen=True)
class SharedSettings(HeadSettings):
    """`model=shared`: a message-passing network for matrices, on `features=geometry` or on integrals."""

    layers: Annotated[int, whole(1, 64)] = 3
    width: Annotated[int, whole(8)] = 96
    """The invariant channels of a pair. Its other channels and those of atoms are fractions of this."""

    l_max: Annotated[int, whole(2, 12)] = 3
    """The highest λ on atoms, and the highest |m| on pairs."""

    serves_any_pair = True

    def useful_keys(self, outputs: Iterable[BlockKey], lambda_max: int) -> list[BlockKey]:
        return []  # blocks of features differ from kind to kind, so it reads the batch itself

    def require_suitable(self, features: FeatureSettings, target: str, n_centers: int) -> None:
        if target == "property":
            raise InputError("model=shared serves matrices only. For a property, use model=network.")
        if (features.gives_blocks and not features.level) or getattr(features, "correlations", False):
            raise InputError("model=shared takes features=geometry, or integrals with features.correlations=false.")

    def build(self, features: Features, outputs: Mapping[BlockKey, int], request: Request | None = None) -> Head:
        assert request and request.basis and request.target_basis
        integrals = (request.basis, request.n_matrices) if request.n_matrices else None
        return self.part(outputs, features.pair_cutoff, request.target_basis, integrals, **vars(self))


@register("shared", SharedSettings)
class SharedNetwork(Head):
    """Equivariant under O(3) and permutations, smooth at the cutoffs, and differentiable in the positions.

        Y_ij = T(r_ij) + s_ij ∘ W p_ij + Σ_k A_ik B_jkᵀ,        Y_ii = Σ_j (T'(r_ij) + s_i ∘ W' p_ij) + s_i ∘ W'' a_i

    The tables T and the sizes s come from a closed form. p and a are the features of pairs and atoms after some
    `Interaction`s. A and B are linear in the p of pairs within the batch's `cutoff`; with integrals, there are none.

    Args:
        basis: the orbitals of the target.
        integrals: the orbitals and the number of the batch's `matrices`, if it is to read them.
    """

    element_index: Tensor

    def __init__(
        self,
        outputs: Mapping[BlockKey, int],
        cutoff: float,
        basis: Basis,
        integrals: tuple[Basis, int] | None = None,
        layers: int = SharedSettings.layers,
        width: int = SharedSettings.width,
        l_max: int = SharedSettings.l_max,
    ) -> None:
        super().__init__({}, outputs, cutoff)
        self.settings = SharedSettings(layers, width, l_max)
        self.elements = elements = sorted({z for key in outputs for z in key.elements})
        self.register_buffer("element_index", torch.from_numpy(np.searchsorted(elements, np.arange(128))), False)
        self.padding = Padding(basis, elements)
        self.packing = Packing(self.padding, basis, elements, self.outputs)
        self.n_matrices = n_matrices = self.packing.n_matrices
        self.tables = Tables(len(elements), n_matrices, self.padding)
        self.sizes = Sizes(len(elements), n_matrices, self.padding)
        self.axes, self.widths = BondAxes(l_max), axial_widths(width, l_max)
        n_scalars, self.channels = width // 2, max(4, width // 6)
        self.layers = Modules(Interaction(self.axes, self.widths, n_scalars, self.channels) for _ in range(layers))

        self.atom_embedding = nn.Parameter(torch.randn(len(elements), n_scalars))
        self.end_embedding = nn.Parameter(0.5 * torch.randn(len(elements), 3, width))
        self.radial, self.mixing = random_weight(N_RADIAL, width), random_weight(width, width)

        # Weights are (input, matrix × channel), and the same matrix serves all components of an irrep.
        outgoing = list(zip(self.widths, self.padding.by_axial, strict=False))
        self.pair_out = nn.ParameterList(torch.zeros(n, 2 * n_matrices * len(own)) for n, own in outgoing)
        self.atom_out = nn.ParameterDict(
            {
                str(irrep): torch.zeros(self.channels + n_scalars * (irrep == SCALAR), n_matrices * len(own))
                for irrep, own in self.padding.by_irrep.items()
                if irrep in self.axes.irreps
            }
        )
        self.reader = IntegralReader(*integrals, self, n_scalars) if integrals else None
        self.factors = nn.ParameterList(
            torch.cat([random_weight(n, n_matrices * len(own), gain=0.3), torch.zeros(n, n_matrices * len(own))], dim=1)
            for n, own in (() if integrals else outgoing)
        )
        self.wigner = WignerD(max(2 * self.padding.l_max, self.reader.padding.l_max if self.reader else 0, 1))
        self._bases, self._narrowed = (basis, integrals), dict[int, Narrowed]()
        self._has_stale_means = False
        self.double()

    def forward(self, features: Blocks, batch: Batch) -> Blocks:
        size = self.padded_size(kind[0] for kind in batch.tuples)
        if size < self.padded_size(self.elements):
            return self._for_size(size)(self, features, batch)
        graph = Graph(batch, self.element_index, self.cutoff)
        scalars = self.atom_embedding[graph.elements]
        atoms = AtomFeatures(scalars, scalars.new_zeros(len(scalars), self.axes.n_rows, self.channels))
        turns = [Turn(bonds, self._embedded(bonds, graph.elements), {}) for bonds in graph.bonds()]
        passing: ByIrrep = {}
        if self.reader:
            atoms, passing = self.reader.on_atoms(atoms, graph)
            turns = [self.reader.on_pairs(turn, graph, self._wigner(turn.bonds.vectors)) for turn in turns]
        edges = [self._edges(turn.bonds) for turn in turns[:1]]  # the others' are too many to keep
        for layer in self.layers:
            received = AtomFeatures(*map(torch.zeros_like, atoms))
            for number, turn in enumerate(turns):
                messages, pairs = layer.exchange(atoms, turn.pairs, self._edges(turn.bonds) if number else edges[0])
                received, turns[number] = AtomFeatures(*map(torch.add, received, messages)), turn._replace(pairs=pairs)
            atoms = layer.update(atoms, received)
        with torch.autocast("cuda" if scalars.is_cuda else "cpu", enabled=False):  # the tables are large
            blocks = graph.in_batch_order(*self._read_out(atoms, passing, turns, graph))
            return self.packing.pack(self.padding.couple(blocks), batch)

    def padded_size(self, elements: Iterable[int]) -> int:
        integrals = self._bases[1]  # without them, each atom's three-center term needs all shells
        return max(map(integrals[0].size, elements)) if integrals else 0

    def _for_size(self, size: int) -> Narrowed:
        """Return the network without the larger elements. Padded to bromine, a pair costs five times as much."""
        if size not in self._narrowed:
            outputs = {key: n for key, n in self.outputs.items() if self.padded_size(key.elements) <= size}
            with torch.device("meta"):
                small = SharedNetwork(outputs, self.cutoff, *self._bases, **vars(self.settings))
            self._narrowed[size] = Narrowed(small, self._places_of(small))
        return self._narrowed[size]

    def _places_of(self, small: "SharedNetwork") -> Places:
        return places_of(small, axes_of(small, small.reader), axes_of(self, self.reader))

    def _wigner(self, vectors: Tensor) -> list[Tensor]:
        return self.wigner(bond_rotation(vectors))

    def _edges(self, bonds: Bonds) -> Edges:
        rotations = self.axes(self.axes.compact(bonds.vectors)).flatten(0, 1)
        return Edges(bonds.first, bonds.second, rotations, bonds.reach()[:, None, None])

    def _embedded(self, bonds: Bonds, elements: Tensor) -> PairFeatures:
        own, other = (self.end_embedding.index_select(0, elements[ends]) for ends in (bonds.first, bonds.second))
        hidden = silu(bonds.radial() @ self.radial * (1 + own[:, 0] + other[:, 1]) + other[:, 2]) @ self.mixing
        zeros = [own.new_zeros(len(own), 1 if axial < 2 else 2, n) for axial, n in enumerate(self.widths)]
        return [hidden[:, None].to(own.dtype), *zeros[1:]]

    def _read_out(
        self, atoms: AtomFeatures, passing: ByIrrep, turns: list[Turn], graph: Graph
    ) -> tuple[Tensor, Tensor]:
        """Return the padded blocks of the atoms and of the pairs."""
        on_atoms = self._of_atoms(atoms, passing, graph.elements)
        on_pairs, factors = [on_atoms[:0]], []
        for turn in turns:
            rotations = self.padding.rotations(self._wigner(turn.bonds.vectors))
            pair, site = self._of_edges(turn, rotations, graph.elements).chunk(2, dim=1)
            on_atoms = on_atoms.index_add(0, turn.bonds.first, site * turn.bonds.reach()[:, None, None, None])
            forward, backward = pair.chunk(2)
            on_pairs.append((forward + backward.mT) / 2)
            if self.factors and turn.bonds.n_near:
                factors.append(self._factors(turn, rotations, graph.batch.cutoff))
        pairs = torch.cat(on_pairs)
        if factors:
            left, right = torch.cat(factors, dim=1).flatten(0, 1).chunk(2, dim=1)
            more = three_center(left * self.sizes.typical.to(left)[:, None, None] / 2, right, graph)
            on_atoms, pairs = on_atoms + more[0], pairs + more[1]
        return on_atoms, pairs * smooth_cutoff(graph.vectors.norm(dim=1), self.cutoff)[:, None, None, None]

    def _of_atoms(self, atoms: AtomFeatures, passing: ByIrrep, elements: Tensor) -> Tensor:
        """Return (atom, matrix, n, n): each element's constant, and what the atom's own features add."""
        padding, like, irreps = self.padding, atoms.scalars, self.axes.irreps
        tensors = dict(zip(irreps, atoms.tensors.split([irrep.dim for irrep in irreps], dim=1), strict=True))
        tensors[SCALAR] = torch.cat([atoms.scalars[:, None], tensors[SCALAR]], dim=-1)
        coupled, direct = [], self.reader.atom_bypass(atoms.scalars[:, None], passing) if self.reader else {}
        for irrep, own in padding.by_irrep.items():
            values = like.new_zeros(len(like), irrep.dim, self.n_matrices * len(own))
            if str(irrep) in self.atom_out:
                values = tensors[irrep] @ self.atom_out[str(irrep)]
            if str(irrep) in direct:
                values = values + direct[str(irrep)]
            coupled.append(values.unflatten(-1, (self.n_matrices, -1)).transpose(1, 2).flatten(2))
        _, size = self.sizes.on_atoms(padding, elements, like)
        return self.tables.on_atoms(padding, elements, like) + size * padding.uncouple(torch.cat(coupled, dim=-1))

    def _of_edges(self, turn: Turn, rotations: Tensor, elements: Tensor) -> Tensor:
        """Return (edge, 2 × matrix, n, n): the pair's block, and then its term in its first atom's."""
        i, j = elements[turn.bonds.first], elements[turn.bonds.second]
        values = self._axial(turn.pairs, self.pair_out)
        if self.reader:
            values = self.reader.with_bypass(values, turn)
        sizes = torch.cat([self.sizes.of_pairs[i, j], 3 * self.sizes.of_atoms[i]], dim=1).to(rotations)
        values = list(map(torch.mul, values, self.padding.per_channel(sizes[:, None])))
        values[0] = values[0] + self.tables(turn.bonds, elements)
        return self.padding.from_axial(values, rotations)

    def _factors(self, turn: Turn, rotations: Tensor, cutoff: float) -> Tensor:
        """Return A and then B of the near pairs, as (direction, pair, 2 × matrix, n, n)."""
        *pairs, rotations, lengths = (
            x.unflatten(0, (2, -1))[:, : turn.bonds.n_near].flatten(0, 1)
            for x in (*turn.pairs, rotations, turn.bonds.lengths)
        )
        weights = 3 * smooth_cutoff(lengths, cutoff) / (1 + lengths**2)
        blocks = self.padding.from_axial(self._axial(pairs, self.factors), rotations)
        return (blocks * weights[:, None, None, None]).unflatten(0, (2, -1))

    def _axial(self, pairs: PairFeatures, weights: nn.ParameterList) -> list[Tensor]:
        """Return (edge, component, 2 × matrix, channel) for each axial irrep."""
        return [
            (x @ weight).unflatten(-1, (2 * self.n_matrices, -1)) for x, weight in zip(pairs, weights, strict=False)
        ]

    def inherit(self, old: Self) -> None:
        grow(old, self, self._places_of(old))
        self._has_stale_means = old._has_stale_means

    def carry_over(self, old: "SharedNetwork") -> None:
        """Take the weights of a network of these or more elements, which read the integrals of another functional."""
        shrink(old, self, old._places_of(self))
        self._has_stale_means = True

    def preconditioned(self) -> list[nn.Parameter]:
        return [weight for weight in self.parameters() if weight.ndim == 2 and weight is not self.atom_embedding]

    def floats_per_sample(self, kind: Elements) -> int:
        n_blocks = 8 * self.n_matrices + (2 * self.reader.n_matrices if self.reader else 0)
        return n_blocks * self.padding.size**2 + 16 * sum(self.widths)

    @torch.no_grad()
    def fit(self, samples: Samples, known: Collection[Elements] = (), gather: Gather = alone, seed: int = 0) -> None:
        if self.reader:
            graphs = (Graph(batch, self.element_index, self.cutoff) for _, batch in samples)
            blocks = map(self.reader.blocks, graphs)
            self.reader.sizes.fit(self.reader.padding, blocks, self._new(known), gather, self._has_stale_means)
            self._has_stale_means = False

    @torch.no_grad()
    def fit_targets(
        self, samples: Callable[[], Labelled], known: Collection[Elements] = (), gather: Gather = alone
    ) -> None:
        def residuals(is_blank: bool = False) -> Iterator[Padded]:
            for features, batch, targets in samples():
                graph, blocks = Graph(batch, self.element_index, self.cutoff), {} if is_blank else self(features, batch)
                padded = self.packing.unpack({key: x - blocks.get(key, 0) for key, x in targets.items()}, batch)
                yield graph, *graph.from_batch_order(self.padding.uncouple(padded))

        self.tables.add_fit(self.padding, self._wigner, residuals(is_blank=not known), self._new(known), gather)
        self.sizes.fit(self.padding, residuals(), self._new(known), gather)

    def _new(self, known: Collection[Elements]) -> Tensor:
        kinds = [[(z,), *((max(z, other), min(z, other)) for other in self.elements)] for z in self.elements]
        return torch.tensor([[kind not in known for kind in row] for row in kinds], device=self.element_index.device)
