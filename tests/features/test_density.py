import numpy as np
import pytest
import torch
from ase import Atoms
from helpers import distorted
from scipy.integrate import lebedev_rule

from ncenter_torch import InputError
from ncenter_torch.features import PCA, Contraction, Density, GaussianExpansion
from ncenter_torch.features.radial import gto_basis
from ncenter_torch.structures import Batch
from ncenter_torch.symmetry import Irrep
from ncenter_torch.symmetry.harmonics import SphericalHarmonics


def radial_grid(stop):
    nodes, weights = np.polynomial.legendre.leggauss(300)
    x = (nodes + 1) * stop / 2
    return x, weights * stop / 2 * x**2


def test_gtos_are_orthonormal():
    x, weights = radial_grid(20.0)
    values = gto_basis(x, 4.0, 8)
    np.testing.assert_allclose(values.T @ (weights[:, None] * values), np.eye(8), atol=1e-8)


def test_expansion_equals_a_three_dimensional_quadrature():
    center, width = np.array([0.4, -0.7, 0.9]), 0.45
    (x, radial_weights), (directions, angular_weights) = radial_grid(6.0), lebedev_rule(47)
    squares = ((x[:, None, None] * directions.T - center) ** 2).sum(axis=-1)
    gaussian = (np.pi * width**2) ** -0.75 * np.exp(-squares / (2 * width**2))
    projected = (gto_basis(x, 4.0, 6).T * radial_weights) @ gaussian * angular_weights  # (n, direction)
    coefficients = GaussianExpansion(4.0, width, 6, 4)(torch.from_numpy(center[None]))
    for l, y in enumerate(SphericalHarmonics(4)(torch.from_numpy(directions.T))):
        np.testing.assert_allclose(coefficients[Irrep(l)][0], (projected @ y.numpy()).T, atol=1e-7)


def test_float32_agrees_with_float64():
    batch, density = Batch.from_structures([distorted("CH3OH", 0)], 4.0), Density([1, 6, 8])
    exact = density(batch)
    for irrep, values in density.float()(batch.to(dtype=torch.float32)).items():
        assert values.dtype == torch.float32
        np.testing.assert_allclose(values, exact[irrep], atol=1e-5)


@pytest.mark.parametrize(("symbols", "cutoff", "cause"), [("S", 4.0, "contains S"), ("H", 3.0, "4.0 Å are needed")])
def test_density_refuses_a_batch_that_it_would_misread(symbols, cutoff, cause):
    with pytest.raises(InputError, match=cause):
        Density([1, 8], cutoff=4.0)(Batch.from_structures([Atoms(symbols)], cutoff))


@pytest.mark.parametrize("width", [30, 900])
def test_streamed_pca_keeps_as_much_as_the_svd_of_all_data(width):
    """The wider features are sketched. Their mean is far from zero, and must not be subtracted."""
    rng = np.random.default_rng(0)
    data = (
        (1 + rng.normal(size=(200, 3, width)))
        * 0.7 ** np.arange(width)
        @ np.linalg.qr(rng.normal(size=(width, width))).Q
    )
    contraction = Contraction({Irrep(1): width}, 5)
    pca = PCA(contraction)
    for part in torch.from_numpy(data).split(64):
        pca.add({Irrep(1): part})
    pca.finish()
    singular = np.linalg.svd(data.reshape(-1, width), compute_uv=False)
    kept = contraction({Irrep(1): torch.from_numpy(data)})[Irrep(1)].square().sum(dim=(0, 1)) / len(data)
    np.testing.assert_allclose(kept, singular[:5] ** 2 / (singular**2).sum(), rtol=1e-6)


def test_small_components_do_not_depend_on_the_order_of_the_rows():
    """A covariance would hold the last of these, at 10^-7 of the first, to two digits."""
    rng = np.random.default_rng(0)
    data = torch.from_numpy(rng.normal(size=(900, 1, 600)) * 0.7 ** np.arange(600) @ rng.normal(size=(600, 600)))
    weights = []
    for parts in (data.split(64), data.flip(0).split(250)):
        pca = PCA(Contraction({Irrep(0): 600}, 45))
        for part in parts:
            pca.add({Irrep(0): part})
        pca.finish()
        weights.append(pca.contraction.weights["0+"])
    torch.testing.assert_close(*weights, rtol=0, atol=1e-7)
