"""N-center features: the density expansion, CG iterations, contraction and permutation symmetry."""

from ncenter_torch.features.contraction import PCA, Contraction
from ncenter_torch.features.density import Density, GaussianExpansion
from ncenter_torch.features.integrals import IntegralFeatures
from ncenter_torch.features.iterations import AddCenter, AddNeighbour
from ncenter_torch.features.ncenter import NCenterFeatures, all_keys
from ncenter_torch.features.permutations import symmetrise

__all__ = [
    "PCA",
    "AddCenter",
    "AddNeighbour",
    "Contraction",
    "Density",
    "GaussianExpansion",
    "IntegralFeatures",
    "NCenterFeatures",
    "all_keys",
    "symmetrise",
]
