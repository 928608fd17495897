import numpy as np
import pytest
import scipy.linalg
import torch
from ase import Atoms
from helpers import distorted, moved, orthogonal
from pyscf import scf

from ncenter_torch import ElectronicStructure, InputError
from ncenter_torch.chemistry.molecule import basis_for, to_mole
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.orbitals import Basis
from ncenter_torch.orbitals.saph import minimal_basis, minimal_orbitals, saph


@pytest.fixture(scope="module")
def water():
    atoms = distorted("H2O", 0)
    mf = scf.RHF(to_mole(atoms, Theory())).run(conv_tol=1e-13)
    return mf, ElectronicStructure(atoms, mf.get_fock(), "fock", basis_for([1, 8], Theory()), Theory())


@pytest.mark.parametrize("target", ["fock", "lowdin"])
def test_full_targets_give_back_what_pyscf_has(water, target):
    mf, entry = water
    converted = entry.to(target)
    np.testing.assert_allclose(converted.orbital_energies, mf.mo_energy, atol=1e-6)
    np.testing.assert_allclose(converted.fock, entry.matrix, atol=1e-11)
    np.testing.assert_allclose(converted.density, mf.make_rdm1(), atol=1e-6)


@pytest.mark.parametrize("target", ["saph", "saph_nonorthogonal"])
def test_saph_has_the_valence_levels_and_no_fock_matrix(water, target):
    mf, entry = water
    projected = entry.to(target)
    overlap = projected.overlap if target == "saph_nonorthogonal" else None
    np.testing.assert_allclose(scipy.linalg.eigvalsh(projected.matrix, overlap), mf.mo_energy[1:7], atol=1e-6)
    np.testing.assert_allclose(projected.orbital_energies, mf.mo_energy[1:7], atol=1e-6)
    assert projected.n_occupied == 4
    with pytest.raises(InputError, match="does not determine the Fock matrix"):
        _ = projected.fock


def test_saph_turns_with_the_molecule(water):
    mf, entry = water
    rotation = orthogonal(3)
    u = mf.mol.ao_rotation_matrix(rotation)
    turned = ElectronicStructure(moved(entry.atoms, rotation), u.T @ entry.matrix @ u, "fock", entry.basis, Theory())
    np.testing.assert_allclose(turned.overlap, u.T @ entry.overlap @ u, atol=1e-12)
    rows = minimal_orbitals(entry.basis, [8, 1, 1])
    u = u[np.ix_(rows, rows)]
    np.testing.assert_allclose(turned.to("saph").matrix, u.T @ entry.to("saph").matrix @ u, atol=1e-10)


def test_the_gap_survives_a_basis_whose_valence_shells_are_tight():
    atoms, theory = distorted("H2O", 0), Theory("6-311g**")
    mf = scf.RHF(to_mole(atoms, theory)).run(conv_tol=1e-12)
    entry = ElectronicStructure(atoms, mf.get_fock(), "fock", basis_for([1, 8], theory), theory)
    np.testing.assert_allclose(entry.to("saph").orbital_energies[:5], mf.mo_energy[1:6], atol=1e-6)


def test_an_empty_level_that_does_not_project_is_replaced_by_a_higher_one():
    """Two H with 1s and 2s: the lowest empty level is pure 2s, and the 1s antibonding one lies above it."""
    fock = torch.tensor([[0, 0, -1, 0], [0, 0.2, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 3.0]], dtype=torch.float64)
    projected = saph(fock, torch.eye(4).double(), Basis({1: (0, 0)}), [1, 1])
    np.testing.assert_allclose(projected, [[0, -1], [-1, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("symbol", "labels", "core"),
    [
        ("H", "1s", 0),
        ("C", "2s 2p", 2),
        ("Cl", "3s 3p", 10),
        ("Fe", "4s 4p 3d", 18),
        ("Br", "4s 4p", 28),
        ("I", "5s 5p", 46),
    ],
)
def test_minimal_basis_is_the_shells_that_pyscf_labels_as_valence(symbol, labels, core):
    atoms = Atoms(symbol * 2, [[0, 0, 0], [0, 0, 2]])
    basis, names = basis_for(atoms.numbers, Theory()), to_mole(atoms, Theory()).ao_labels(fmt=False)
    assert {names[row][2] for row in minimal_orbitals(basis, atoms.numbers.tolist())} == set(labels.split())
    assert minimal_basis(basis).core_electrons[atoms.numbers[0]] == core
