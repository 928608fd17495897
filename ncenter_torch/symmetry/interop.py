"""Handing equivariants to e3nn."""

import torch
from e3nn import o3
from torch import Tensor

from ncenter_torch.symmetry.equivariants import Equivariants
from ncenter_torch.symmetry.rotations import rotate


def to_e3nn(features: Equivariants) -> tuple[o3.Irreps, Tensor]:
    """Return e3nn's `Irreps` and a tensor (sample, irreps.dim) in its layout and on its axes.

    The result combines with `o3.spherical_harmonics` of ordinary (x, y, z) vectors, and turns with
    `irreps.D_from_matrix(R)`.

    >>> from ncenter_torch.symmetry import Irrep
    >>> to_e3nn({Irrep(1): torch.tensor([[[2.0], [3.0], [1.0]]])})  # (y, z, x)
    (1x1o, tensor([[1., 2., 3.]]))
    """
    device = next(iter(features.values())).device
    turned = rotate(features, torch.eye(3, dtype=torch.float64, device=device).roll(1, dims=0))
    order = sorted(features)
    irreps = o3.Irreps([(features[key].shape[-1], (key.lam, key.sigma * (-1) ** key.lam)) for key in order])
    return irreps, torch.cat([turned[key].mT.flatten(-2) for key in order], dim=-1)
