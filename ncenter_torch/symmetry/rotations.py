"""How equivariants turn: Wigner matrices, and the frame of a bond."""

import torch
from torch import Tensor, nn

from ncenter_torch.symmetry.constants import Constants
from ncenter_torch.symmetry.equivariants import Equivariants
from ncenter_torch.symmetry.harmonics import clebsch_gordan


class WignerD(nn.Module):
    """The matrices D_l with Y_l(R r) = D_l Y_l(r).

    They are polynomials in R, built by coupling D_(l-1) with D_1, so no angle has a pole.
    """

    def __init__(self, l_max: int) -> None:
        super().__init__()
        self.l_max = l_max
        self.coefficients = Constants({l: clebsch_gordan(l - 1, 1, l).flatten(0, 1) for l in range(2, l_max + 1)})

    def forward(self, rotation: Tensor, m_max: int | None = None) -> list[Tensor]:
        """Take Cartesian matrices (..., 3, 3), and return for each l a tensor (..., 2l+1, 2l+1).

        With `m_max`, only the rows |m| ≤ max(m_max, 1) are computed, which is much quicker.
        """
        vector = rotation.roll((-1, -1), dims=(-2, -1))
        matrices = [torch.ones_like(vector[..., :1, :1]), vector]
        for l in range(2, self.l_max + 1):
            coefficients = self.coefficients.get(l, rotation)
            if m_max is not None and l > m_max:  # coupling with the row m=0 of D_1 leaves each row's m as it is
                rows = matrices[-1].shape[-2] // 2
                factors = coefficients.view(2 * l - 1, 3, -1)[:, 1].diagonal(1)[l - 1 - rows : l + rows, None]
                outer = matrices[-1][..., None] * vector[..., None, None, 1, :]
                matrices.append(outer.flatten(-2) @ coefficients / factors)
                continue
            half = (matrices[-1].contiguous() @ coefficients.view(2 * l - 1, -1)).unflatten(
                -1, (3, -1)
            )  # (..., m1', m2, m)
            turned = torch.einsum("...ab,...cbm->...mca", vector, half)
            matrices.append((turned.flatten(-2) @ coefficients).mT)
        return matrices[: self.l_max + 1]


def rotate(features: Equivariants, rotation: Tensor) -> Equivariants:
    """Return the features of a structure whose positions are multiplied by an orthogonal 3×3 matrix."""
    matrices = WignerD(max(irrep.lam for irrep in features))(rotation)
    handedness = torch.linalg.det(rotation).sign()
    return {
        irrep: (matrices[irrep.lam] * (handedness if irrep.sigma < 0 else 1)).to(values) @ values
        for irrep, values in features.items()
    }


def bond_rotation(vectors: Tensor) -> Tensor:
    """Return proper rotations (..., 3, 3) that take each vector to +z. The turn about z is arbitrary."""
    z = nn.functional.normalize(vectors, dim=-1)
    axes = torch.eye(3, dtype=z.dtype, device=z.device)
    x = nn.functional.normalize(torch.linalg.cross(axes[z.abs().argmin(dim=-1)], z), dim=-1)
    return torch.stack([x, torch.linalg.cross(z, x), z], dim=-2)
