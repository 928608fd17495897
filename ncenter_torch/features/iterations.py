"""The two Clebsch-Gordan iterations of the paper. They compose to any number of centers N and order ν."""

import torch
from torch import Tensor

from ncenter_torch.symmetry.coupling import CGProduct
from ncenter_torch.symmetry.equivariants import Equivariants, leading


class AddNeighbour(CGProduct):
    """ν → ν+1: couple the features of atoms, pairs or triples with the density of their first center.

    Build it as `AddNeighbour(channels of the features, density.channels, irreps)`.
    """

    def forward(self, features: Equivariants, density: Equivariants, first: Tensor | None = None) -> Equivariants:
        """`first` gives each sample's row in `density`; None if the samples are the atoms themselves."""
        if first is not None:
            density = {l: torch.index_select(x, 0, first) for l, x in leading(density, self.right).items()}
        return super().forward(features, density)


class AddCenter(CGProduct):
    """N → N+1: couple features with the Gaussian of one more atom, as seen from their first center.

    Build it as `AddCenter(channels of the features, expansion.channels, irreps)`.
    """

    def forward(self, features: Equivariants, center: Equivariants, parent: Tensor | None = None) -> Equivariants:
        """`parent` gives, for each row of `center`, the row in `features` that it extends; None for the same."""
        if parent is not None:
            features = {l: torch.index_select(x, 0, parent) for l, x in leading(features, self.left).items()}
        return super().forward(features, center)
