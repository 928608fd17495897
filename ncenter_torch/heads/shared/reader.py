"""How the shared network reads a batch's matrices of integrals."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ncenter_torch.errors import InputError
from ncenter_torch.heads.network.layers import AtomFeatures, BondAxes, PairFeatures, random_weight, soft_norm
from ncenter_torch.heads.shared.graph import Bonds, Graph
from ncenter_torch.heads.shared.padding import Padding
from ncenter_torch.heads.shared.tables import Padded, Sizes, inverse
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.symmetry.equivariants import SCALAR

ByIrrep = dict[str, Tensor]
"""(sample, component, channel), by the name of an irrep or the number of an axial one."""


class Dimensions(Protocol):
    """What sets the shapes of the shared network's weights."""

    elements: list[int]
    padding: Padding
    n_matrices: int
    axes: BondAxes
    widths: list[int]
    channels: int


class Turn(NamedTuple):
    """Some pairs on their way through the network."""

    bonds: Bonds
    pairs: PairFeatures
    passing: ByIrrep  # what the `Bypass` takes


class Bypass(nn.Module):
    """y = ((1 + s G) ∘ x W) W' for each irrep: a linear map of integrals x, steered by the network's invariants s.

    What a coarse SCF misses is mostly linear in its matrices, with factors that depend on elements and distances.

    Args:
        shapes: the channels of x W and of y, for each irrep.
    """

    def __init__(self, n_invariants: int, shapes: Mapping[str, tuple[int, int]]) -> None:
        super().__init__()
        self.widths = {name: width for name, (width, _) in shapes.items()}
        self.gates = random_weight(n_invariants, sum(self.widths.values()), gain=0.3)
        self.out = nn.ParameterDict({name: torch.zeros(shape) for name, shape in shapes.items()})

    def forward(self, invariants: Tensor, passing: ByIrrep) -> ByIrrep:
        """Take s as (sample, 1, channel), and x W."""
        gates = (1 + soft_norm(invariants) @ self.gates).split(list(self.widths.values()), dim=-1)
        return {
            name: (passing[name] * gate) @ (self.out[name] / width**0.5)
            for (name, width), gate in zip(self.widths.items(), gates, strict=True)
        }

    def split(self, read: ByIrrep) -> tuple[ByIrrep, ByIrrep]:
        """Part the leading channels, which are the network's, from those of x W."""
        parts = {name: x.tensor_split([x.shape[-1] - self.widths.get(name, 0)], dim=-1) for name, x in read.items()}
        return {name: x for name, (x, _) in parts.items()}, {name: x for name, (_, x) in parts.items()}


class IntegralReader(nn.Module):
    """Brings the batch's matrices into the network, and past it to the result."""

    def __init__(self, basis: Basis, n_matrices: int, network: Dimensions, n_scalars: int) -> None:
        super().__init__()
        self.n_matrices, self.irreps, self.n_scalars = n_matrices, network.axes.irreps, n_scalars
        self.padding = padding = Padding(basis, network.elements)
        self.sizes = Sizes(len(network.elements), n_matrices, padding)

        shapes = {
            str(axial): (2 * network.widths[min(axial, len(network.widths) - 1)], 2 * network.n_matrices * len(own))
            for axial, own in enumerate(network.padding.by_axial[: len(padding.by_axial)])
        }
        self.pair_bypass = Bypass(network.widths[0], shapes)
        widths = {str(axial): width for axial, width in enumerate(network.widths)}
        self.pair_in = self._inputs(dict(enumerate(padding.by_axial)), widths, self.pair_bypass)

        shapes = {
            str(irrep): (4 * network.channels, network.n_matrices * len(own))
            for irrep, own in network.padding.by_irrep.items()
            if irrep in padding.by_irrep
        }
        self.atom_bypass = Bypass(n_scalars, shapes)
        widths = {str(irrep): network.channels + n_scalars * (irrep == SCALAR) for irrep in self.irreps}
        self.atom_in = self._inputs(padding.by_irrep, widths, self.atom_bypass)

    def blocks(self, graph: Graph) -> Padded:
        atoms = torch.arange(len(graph.elements), device=graph.elements.device)
        ends = (atoms, atoms), graph.pairs.atoms.unbind(dim=1)
        on_atoms, on_pairs = (
            self.padding.read(graph.batch, graph.elements, i, j)
            * self.padding.present(graph.elements[i], graph.elements[j])
            for i, j in ends
        )
        return graph, on_atoms, on_pairs

    def on_atoms(self, atoms: AtomFeatures, graph: Graph) -> tuple[AtomFeatures, ByIrrep]:
        """Return the atoms with what they have read, and what `atom_bypass` takes."""
        if graph.batch.matrices is None:
            raise InputError("this network needs a batch with `matrices`, such as `model.batch` returns.")
        index = torch.arange(len(graph.elements), device=graph.elements.device)
        mean, size = self.sizes.on_atoms(self.padding, graph.elements, atoms.scalars)
        blocks = (self.padding.read(graph.batch, graph.elements, index, index) - mean) * inverse(size)
        read, passing = self.atom_bypass.split(_read(self.padding.split(self.padding.couple(blocks)), self.atom_in))
        zeros = atoms.tensors.split([irrep.dim for irrep in self.irreps], dim=1)
        tensors = [read.get(str(irrep), x).to(x.dtype) for irrep, x in zip(self.irreps, zeros, strict=True)]
        scalars, tensors[0] = tensors[0][:, 0, : self.n_scalars], tensors[0][..., self.n_scalars :]
        return AtomFeatures(atoms.scalars + scalars, torch.cat(tensors, dim=1)), passing

    def on_pairs(self, turn: Turn, graph: Graph, wigner: list[Tensor]) -> Turn:
        first, second = turn.bonds.first.chunk(2)
        blocks = self.padding.read(graph.batch, graph.elements, first, second)
        blocks = self.sizes.scaled(self.padding, blocks, graph.elements[first], graph.elements[second])
        own = dict(enumerate(self.padding.to_axial(blocks, self.padding.rotations(wigner))))
        read, passing = self.pair_bypass.split(_read(own, self.pair_in))
        pairs = [x + read[str(axial)] if str(axial) in read else x for axial, x in enumerate(turn.pairs)]
        return Turn(turn.bonds, pairs, passing)

    def with_bypass(self, values: list[Tensor], turn: Turn) -> list[Tensor]:
        """Add to the network's (edge, component, 2 × matrix, channel). The bypass may reach higher |m|."""
        passed = self.pair_bypass(turn.pairs[0], turn.passing).values()
        direct = [x.unflatten(-1, (values[0].shape[2], -1)) for x in passed]
        return [*map(torch.add, values, direct), *values[len(direct) :], *direct[len(values) :]]

    def _inputs(self, channels: Mapping, widths: Mapping[str, int], bypass: Bypass) -> nn.ParameterDict:
        """Return for each irrep one matrix, whose columns are for the network and then for the bypass."""
        totals = {key: widths.get(str(key), 0) + bypass.widths.get(str(key), 0) for key in channels}
        return nn.ParameterDict(
            {str(key): random_weight(self.n_matrices * len(channels[key]), n) for key, n in totals.items() if n}
        )


def _read(integrals: Mapping, weights: nn.ParameterDict) -> ByIrrep:
    """Take (sample, component, matrix, channel) for each irrep."""
    return {str(key): x.flatten(2) @ weights[str(key)] for key, x in integrals.items() if str(key) in weights}
