"""How the shared network reads a batch's matrices of integrals."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ncenter_torch.errors import InputError
from ncenter_torch.heads.network.layers import AtomFeatures, BondAxes, PairFeatures, random_weight
from ncenter_torch.heads.shared.graph import Bonds, Graph
from ncenter_torch.heads.shared.padding import Padding
from ncenter_torch.heads.shared.tables import Padded, Sizes, inverse
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.symmetry.equivariants import SCALAR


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
    integrals: list[Tensor]  # for each axial irrep (edge, component, matrix × channel)


class IntegralReader(nn.Module):
    """Brings the batch's matrices into the network, and past it straight to the result."""

    def __init__(self, basis: Basis, n_matrices: int, network: Dimensions, n_scalars: int) -> None:
        super().__init__()
        self.n_matrices, self.irreps, self.n_scalars = n_matrices, network.axes.irreps, n_scalars
        self.padding = padding = Padding(basis, network.elements)
        self.sizes = Sizes(len(network.elements), n_matrices, padding)
        inputs = [n_matrices * len(own) for own in padding.by_axial]
        outputs = [network.n_matrices * len(own) for own in network.padding.by_axial]
        self.pair_in = nn.ParameterList(map(random_weight, inputs, network.widths))
        self.pair_skip = nn.ParameterList(torch.zeros(n, 2 * k) for n, k in zip(inputs, outputs, strict=False))
        self.atom_in, self.atom_skip = nn.ParameterDict(), nn.ParameterDict()
        for irrep, own in padding.by_irrep.items():
            if irrep in self.irreps:
                width = network.channels + n_scalars * (irrep == SCALAR)
                self.atom_in[str(irrep)] = random_weight(n_matrices * len(own), width)
            if wanted := network.padding.by_irrep.get(irrep):
                self.atom_skip[str(irrep)] = torch.zeros(n_matrices * len(own), network.n_matrices * len(wanted))

    def blocks(self, graph: Graph) -> Padded:
        atoms = torch.arange(len(graph.elements), device=graph.elements.device)
        ends = (atoms, atoms), graph.pairs.atoms.unbind(dim=1)
        on_atoms, on_pairs = (
            self.padding.read(graph.batch, graph.elements, i, j)
            * self.padding.present(graph.elements[i], graph.elements[j])
            for i, j in ends
        )
        return graph, on_atoms, on_pairs

    def on_atoms(self, atoms: AtomFeatures, graph: Graph) -> tuple[AtomFeatures, dict[str, Tensor]]:
        if graph.batch.matrices is None:
            raise InputError("this network needs a batch with `matrices`, such as `model.batch` returns.")
        index = torch.arange(len(graph.elements), device=graph.elements.device)
        mean, size = self.sizes.on_atoms(self.padding, graph.elements, atoms.scalars)
        blocks = (self.padding.read(graph.batch, graph.elements, index, index) - mean) * inverse(size)
        own = {str(k): x.flatten(2) for k, x in self.padding.split(self.padding.couple(blocks)).items()}
        tensors = list(atoms.tensors.split([irrep.dim for irrep in self.irreps], dim=1))
        for row, name in enumerate(map(str, self.irreps)):
            if name in self.atom_in:
                tensors[row] = (own[name] @ self.atom_in[name]).to(mean.dtype)
        scalars, tensors[0] = tensors[0][:, 0, : self.n_scalars], tensors[0][..., self.n_scalars :]
        return AtomFeatures(atoms.scalars + scalars, torch.cat(tensors, dim=1)), {
            k: x / x.shape[-1] ** 0.5 for k, x in own.items()
        }

    def on_pairs(self, turn: Turn, graph: Graph, wigner: list[Tensor]) -> Turn:
        first, second = turn.bonds.first.chunk(2)
        blocks = self.padding.read(graph.batch, graph.elements, first, second)
        blocks = self.sizes.scaled(self.padding, blocks, graph.elements[first], graph.elements[second])
        own = [x.flatten(2) for x in self.padding.to_axial(blocks, self.padding.rotations(wigner))]
        read = [x + values @ weight for x, values, weight in zip(turn.pairs, own, self.pair_in, strict=False)]
        return Turn(turn.bonds, read + turn.pairs[len(read) :], own)

    def with_skip(self, values: list[Tensor], turn: Turn) -> list[Tensor]:
        """Add a linear map of the integrals to the network's (edge, component, 2 × matrix, channel)."""
        shape = (values[0].shape[2], -1)
        terms = zip(turn.integrals, self.pair_skip, strict=False)
        direct = [(x.to(weight.dtype) @ weight / len(weight) ** 0.5).unflatten(-1, shape) for x, weight in terms]
        return [*map(torch.add, values, direct), *values[len(direct) :], *direct[len(values) :]]
