"""One-center features: the powers ρ_i^⊗ν of an atom's density."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, NamedTuple

import torch
from torch import nn

from ncenter_torch.features.contraction import Contraction
from ncenter_torch.features.iterations import AddNeighbour
from ncenter_torch.parts import Modules
from ncenter_torch.settings import NULL, check, list_of, whole
from ncenter_torch.symmetry.equivariants import Channels, Equivariants, Irrep, at_most, irreps_up_to

Nu = Annotated[int, whole(1, 16)]
PairNu = Annotated[int, whole(0, 16)]

ByOrder = Annotated[int | Sequence[int | None] | None, whole(1) | NULL | list_of(whole(1) | NULL, "a list of those")]
"""One value for all orders, or a list whose last entry repeats. None means no limit."""

LambdaByOrder = Annotated[
    int | Sequence[int | None] | None, whole(0, 32) | NULL | list_of(whole(0, 32) | NULL, "a list of those")
]

Powers = Mapping[int, list[Equivariants]]
"""For each element, the features of its atoms, order by order."""


class Order(NamedTuple):
    """How large one order ν of the features is."""

    lambda_max: int
    """The highest λ among its factors, and among what it passes on."""

    channels: int | None
    """The principal components that it keeps."""

    product_channels: int | None
    """The leading channels of each of its two factors; ν=1 has none."""

    pair_channels: int | None
    """The leading channels that it passes on to pairs and triples."""


def by_order(setting: str, values: ByOrder, length: int, annotation: object = ByOrder) -> list[int | None]:
    """Return a setting as a list of `length` entries."""
    check(setting, values, annotation)
    given = list(values) if isinstance(values, Sequence) else [values]
    return (given + given[-1:] * length)[:length]


class Correlations(nn.Module):
    """The NICE iteration for the atoms of one element: contract, add a neighbour, contract, and so on.

        x¹ = W₁ ρ,    x^ν = W_ν (x^(ν−1) ⊗ x¹)

    Only what is used gets computed: the `outputs` up to order `nu`, and what pairs and higher orders take.

    Args:
        density: the channels of the density.
        orders: the sizes of ν = 1, 2, ...
        outputs: the irreps that are wanted on the atoms themselves.
    """

    def __init__(
        self,
        density: Channels,
        orders: Sequence[Order],
        outputs: Collection[Irrep],
        nu: int,
        pair_nu: int,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        contractions, iterations = [Contraction(density, orders[0].channels, trainable)], []
        for k, order in enumerate(orders[1:], start=2):
            takers = [order.pair_channels] * (k <= pair_nu) + [o.product_channels for o in orders[k : k + 1]]
            reach = order.lambda_max if k <= pair_nu or not takers else min(order.lambda_max, orders[k].lambda_max)
            passed_on = irreps_up_to(reach) if takers else []
            own = list(outputs) if k <= nu else []
            previous, first = (
                at_most(contractions[n].channels, order.product_channels, order.lambda_max) for n in (-1, 0)
            )
            iterations.append(AddNeighbour(previous, first, own + passed_on, square=k == 2))
            sizes = None
            if order.channels is not None:
                taken = min(order.channels, max((count or order.channels for count in takers), default=0))
                sizes = {irrep: order.channels if irrep in own else taken for irrep in iterations[-1].channels}
            contractions.append(Contraction(iterations[-1].channels, sizes, trainable))
        self.channels = [contraction.channels for contraction in contractions]
        self.contractions, self.iterations = Modules(contractions), Modules(iterations)

    def forward(self, density: Equivariants, nu: int | None = None) -> list[Equivariants]:
        """Return the features of orders 1..ν, or of all orders for None."""
        powers: list[Equivariants] = []
        for contraction in list(self.contractions)[:nu]:
            powers.append(contraction(self.next_order(density, powers)))
        return powers

    def next_order(self, density: Equivariants, powers: list[Equivariants]) -> Equivariants:
        """Return the order after `powers`, not yet contracted."""
        return self.iterations[len(powers) - 1](powers[-1], powers[0]) if powers else density


class KeptPowers:
    """Collects what the atoms of one structure pass on to their pairs, a few atoms at a time."""

    def __init__(self) -> None:
        self.pieces: dict[int, list[list[Equivariants]]] = {}

    def add(self, element: int, powers: list[Equivariants]) -> None:
        self.pieces.setdefault(element, []).append(powers)

    def joined(self) -> Powers:
        for pieces in self.pieces.values():
            if len(pieces) > 1:
                orders = zip(*pieces, strict=True)
                pieces[:] = [[{irrep: torch.cat([x[irrep] for x in order]) for irrep in order[0]} for order in orders]]
        return {element: pieces[0] for element, pieces in self.pieces.items()}
