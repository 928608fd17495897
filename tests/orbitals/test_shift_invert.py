"""The sparse solver against LAPACK's dense one, and against bands that are known in closed form."""

import numpy as np
import pytest
import scipy.linalg
import torch
from ase.build import graphene
from ase.neighborlist import neighbor_list

from ncenter_torch.chemistry.results import band_structure, fermi_level
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.orbitals import Basis, BlockMatrix, factorisation
from ncenter_torch.orbitals.factorisation import Factorisation, slices_of

BASIS, K = Basis({6: (0,)}).with_valence({6: 1}), np.array([[0, 0, 0], [0.13, -0.31, 0]])


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(factorisation, "SMALLEST_SLICE", 8)
    monkeypatch.setattr(band_structure, "SPARSE_FROM", 50)


def sheet(size, disorder=0.0, mass=0.0, overlap=0.13):
    atoms, rng = graphene(size=(*size, 1), vacuum=5), np.random.default_rng(0)
    bonds = zip(*neighbor_list("ijS", atoms, 1.5), strict=True)
    blocks = {(i, j, *shift): [[[-0.1]], [[overlap]]] for i, j, shift in bonds}
    energies = disorder * rng.normal(size=len(atoms)) + mass * (-1) ** np.arange(len(atoms))
    blocks |= {(i, i, 0, 0, 0): [[[energy]], [[1.0]]] for i, energy in enumerate(energies)}
    both = BlockMatrix.from_dict(blocks, atoms.numbers, BASIS)
    return ElectronicStructure(atoms, both[0], "fock", BASIS, Theory("custom"), None, both[1])


def dense(entry, kpoint):
    return [matrix.to_scipy(kpoint).toarray() for matrix in (entry.sparse, entry.sparse_overlap)]


def test_the_factorisation_solves_and_counts():
    entry = sheet((14, 5), disorder=0.05)
    slices, matrix = slices_of(entry.sparse), entry.sparse.to_scipy(K[1])
    assert len(slices) > 3
    factors, columns = Factorisation(matrix, slices), np.random.default_rng(0).normal(size=(140, 3)).astype(complex)
    np.testing.assert_allclose(matrix @ factors.solve(torch.from_numpy(columns)).numpy(), columns, atol=1e-9)
    assert factors.n_negative == (np.linalg.eigvalsh(matrix.toarray()) < 0).sum()


@pytest.mark.parametrize("settings", [{}, {"disorder": 0.03}, {"mass": 0.1}], ids=["degenerate", "metal", "insulator"])
@pytest.mark.parametrize("energy", [0.0, 0.07, -0.3])
def test_bands_near_an_energy_are_the_dense_ones(settings, energy):
    entry = sheet((12, 12), **settings)
    found = entry.band_structure(K, n_bands=20, energy=energy, vectors=True)
    for kpoint, first, levels, vectors in zip(K, found.first, found.energies, found.vectors, strict=True):
        matrix, overlap = dense(entry, kpoint)
        np.testing.assert_allclose(levels, scipy.linalg.eigvalsh(matrix, overlap)[first : first + 20], atol=1e-6)
        np.testing.assert_allclose(matrix @ vectors, overlap @ vectors * levels, atol=2e-4)
        np.testing.assert_allclose(vectors.conj().T @ overlap @ vectors, np.eye(20), atol=1e-9)
        assert first == 0 or levels[9] < energy + 1e-4 > energy - 1e-4 < levels[10]
    np.testing.assert_allclose(found.weights.sum(axis=1), 1)


@pytest.mark.parametrize("settings", [{}, {"disorder": 0.03}, {"mass": 0.1}], ids=["degenerate", "metal", "insulator"])
def test_the_fermi_level_is_the_dense_one(settings, monkeypatch):
    monkeypatch.setitem(fermi_level.SPANS, 2, 50.0)
    level = sheet((12, 12), **settings).fermi_level
    monkeypatch.setattr(band_structure, "SPARSE_FROM", 1000)
    assert level == pytest.approx(sheet((12, 12), **settings).fermi_level, abs=1e-6)


def test_a_direction_without_overlap_is_no_band_of_the_sparse_solver():
    """At Γ, S has the eigenvalue 1 − 3s. Here it is just below zero, which puts a ghost far below all bands."""
    entry = sheet((12, 12), overlap=1 / 3 + 1e-6)
    found = entry.band_structure(K[:1], n_bands=8, energy=0.02, threshold=1e-4)
    with pytest.warns(RuntimeWarning, match="nearly singular"):
        expected = entry.bands(K[:1], threshold=1e-4)
    np.testing.assert_allclose(found.energies[0], expected[0, found.first[0] :][:8], atol=1e-6)
