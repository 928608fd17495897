"""Real spherical harmonics and their Clebsch-Gordan coefficients."""

import math
from functools import cache

import torch
from e3nn import o3
from torch import Tensor, nn

from ncenter_torch.errors import InputError

L_MAX = 12
"""The highest harmonic that e3nn provides."""


class SphericalHarmonics(nn.Module):
    """Orthonormal real harmonics Y_lm, m = -l..l, with the signs of PySCF: Y_1 is proportional to (y, z, x)."""

    def __init__(self, l_max: int) -> None:
        super().__init__()
        if l_max > L_MAX:
            raise InputError(f"l_max is {l_max}, but harmonics exist up to {L_MAX}.")
        self.sizes = [2 * l + 1 for l in range(l_max + 1)]
        self.polynomials = o3.SphericalHarmonics(list(range(l_max + 1)), True, normalization="component")

    def forward(self, vectors: Tensor) -> tuple[Tensor, ...]:
        """Take vectors (..., 3) of any length, and return for each l a tensor (..., 2l+1)."""
        values = self.polynomials(vectors.roll(-1, dims=-1)) / math.sqrt(4 * math.pi)
        return values.split(self.sizes, dim=-1)


@cache
def clebsch_gordan(l1: int, l2: int, lam: int) -> Tensor:
    """Return the real coefficients ⟨l1 m1; l2 m2|λ μ⟩ as (m1, m2, μ), orthonormal over (m1, m2).

    The float64 tensor is shared between callers: do not change it.
    """
    with torch.device("cpu"), torch.inference_mode(False):
        return o3.wigner_3j(int(l1), int(l2), int(lam), dtype=torch.float64) * math.sqrt(2 * lam + 1)
