"""One-center features: the powers ρ_i^⊗ν of an atom's density."""

from collections.abc import Iterable, Sequence

from torch import nn

from ncenter_torch.features.contraction import Contraction
from ncenter_torch.features.iterations import AddNeighbour
from ncenter_torch.symmetry.equivariants import Channels, Equivariants, Irrep, at_most


class Correlations(nn.Module):
    """The NICE iteration for the atoms of one element: contract, add a neighbour, contract, and so on.

    Args:
        density: the channels of the density.
        sizes: for ν = 1, 2, ..., how many channels the contraction keeps.
        factors: for ν = 2, 3, ..., how many leading channels of each factor enter the product.
        irreps: for ν = 2, 3, ..., the irreps to compute.
    """

    def __init__(
        self,
        density: Channels,
        sizes: Sequence[int | None],
        factors: Sequence[int | None],
        irreps: Sequence[Iterable[Irrep]],
        trainable: bool = False,
    ) -> None:
        super().__init__()
        contractions, iterations = [Contraction(density, sizes[0], trainable)], []
        for size, factor, wanted in zip(sizes[1:], factors, irreps, strict=True):
            previous, first = (at_most(contractions[k].channels, factor) for k in (-1, 0))
            iterations.append(AddNeighbour(previous, first, wanted, square=len(contractions) == 1))
            contractions.append(Contraction(iterations[-1].channels, size, trainable))
        self.channels = [contraction.channels for contraction in contractions]
        self.contractions, self.iterations = nn.ModuleList(contractions), nn.ModuleList(iterations)

    def forward(self, density: Equivariants, nu: int | None = None) -> list[Equivariants]:
        """Return the features of orders 1..ν, or of all orders for None."""
        powers: list[Equivariants] = []
        for contraction in list(self.contractions)[:nu]:
            powers.append(contraction(self.next_order(density, powers)))
        return powers

    def next_order(self, density: Equivariants, powers: list[Equivariants]) -> Equivariants:
        """Return the order after `powers`, not yet contracted."""
        return self.iterations[len(powers) - 1](powers[-1], powers[0]) if powers else density
