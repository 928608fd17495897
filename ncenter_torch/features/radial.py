"""The radial factor of a Gaussian's expansion: integrals over a radial basis, tabulated as splines."""

import math
from functools import lru_cache
from typing import Literal

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, ive
from torch import Tensor

from ncenter_torch.parts import Float64

N_MAX = 16
"""More GTOs than this are linearly dependent in float64."""

Radial = Literal["gto", "cosine"]


class RadialIntegrals(Float64):
    """I_nl(r), such that ⟨nlm|g⟩ = I_nl(r) Y_lm(r̂) for a normalised Gaussian g of `width` centered on r."""

    table: Tensor  # (interval, power, l, n)

    def __init__(self, cutoff: float, width: float, n_max: int, l_max: int, radial: Radial = "gto") -> None:
        super().__init__()
        self.cutoff = cutoff
        self.register_buffer("table", torch.tensor(_spline(cutoff, width, n_max, l_max, radial)))

    def forward(self, distances: Tensor) -> Tensor:
        """Take (pair,), and return (pair, l, n). Distances past the cutoff count as the cutoff."""
        position = (distances / self.cutoff).clamp(max=1) * len(self.table)
        interval = position.long().clamp(max=len(self.table) - 1)
        t = (position - interval)[:, None, None]
        values, *lower = self.table.to(distances).index_select(0, interval).unbind(dim=1)
        for coefficient in lower:
            values = torch.addcmul(coefficient, values, t)
        return values


def gto_basis(x: np.ndarray, cutoff: float, n_max: int) -> np.ndarray:
    """Return R_n(x) as (..., n): the functions x^n exp(-x²/2σ_n²), Löwdin-orthonormalised."""
    n = np.arange(n_max)
    exponents = 0.5 / (cutoff * np.maximum(np.sqrt(n), 1) / n_max) ** 2
    power = (n[:, None] + n + 3) / 2
    log_overlap = gammaln(power) - power * np.log(exponents[:, None] + exponents) - math.log(2)
    log_norm = np.diag(log_overlap) / 2
    values, vectors = np.linalg.eigh(np.exp(log_overlap - log_norm[:, None] - log_norm))
    primitives = x[..., None] ** n * np.exp(-exponents * x[..., None] ** 2 - log_norm)
    return primitives @ ((vectors / np.sqrt(values)) @ vectors.T)


def cosine_basis(x: np.ndarray, cutoff: float, n_max: int) -> np.ndarray:
    """Return R_n(x) as (..., n): damped cosines of log(1 + x), whose resolution falls with the distance."""
    angles = np.pi * np.log1p(x[..., None]) / math.log1p(1.2 * cutoff)
    return np.cos(angles * np.arange(n_max)) / (1 + np.arange(n_max))


@lru_cache(maxsize=8)
def _spline(cutoff: float, width: float, n_max: int, l_max: int, radial: Radial = "gto") -> np.ndarray:
    """Integrate 4π ∫ x² R_n(x) exp(-(x²+r²)/2σ²) i_l(xr/σ²) dx on a grid of r, and return cubic pieces."""
    intervals = min(2000, math.ceil(40 * cutoff / math.hypot(width, cutoff / n_max)))
    r = np.linspace(0, cutoff, intervals + 1)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(min(400, 64 + math.ceil(24 * width * n_max / cutoff)))
    low, high = np.maximum(r - 8 * width, 0), r + 8 * width
    x = low + (high - low) * (nodes + 1) / 2  # (r, node)
    gaussian = (math.pi * width**2) ** -0.75 * np.exp(-((x - r) ** 2) / (2 * width**2))
    measure = 4 * math.pi * x**2 * gaussian * weights * (high - low) / 2
    z = np.maximum(x * r / width**2, 1e-20)[:, None]
    bessel = np.sqrt(math.pi / (2 * z)) * ive(np.arange(l_max + 1)[:, None] + 0.5, z)  # (r, l, node)
    integrals = (bessel * measure[:, None]) @ (gto_basis if radial == "gto" else cosine_basis)(x, cutoff, n_max)
    return np.ascontiguousarray(CubicSpline(np.arange(intervals + 1), integrals).c.swapaxes(0, 1))
