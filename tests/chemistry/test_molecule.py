import numpy as np
import pytest
from ase import Atoms
from pyscf import gto

from ncenter_torch.chemistry import Theory
from ncenter_torch.chemistry.molecule import (
    basis_for,
    basis_of_mole,
    from_mole,
    overlap,
    require_same_basis,
    to_mole,
)
from ncenter_torch.errors import InputError

GEOMETRY = "O 0 0 0.1; H 0.2 0.8 0.5; H -0.1 -0.7 0.6"
IODIDE = "H 0 0 0; I 0.3 0.4 1.5"


@pytest.mark.parametrize(
    ("geometry", "basis", "ecp"),
    [(GEOMETRY, "def2-svp", None), (GEOMETRY, "cc-pvtz", None), (IODIDE, "def2-svp", {"I": "def2-svp"})],
)
def test_overlap_and_basis_equal_pyscf(geometry, basis, ecp):
    mol, theory = gto.M(atom=geometry, basis=basis, ecp=ecp), Theory(basis)
    atoms = from_mole(mol)
    np.testing.assert_allclose(overlap(atoms, theory), mol.intor("int1e_ovlp"), atol=1e-13)
    np.testing.assert_allclose(to_mole(atoms, theory).intor("int1e_nuc"), mol.intor("int1e_nuc"), atol=1e-11)
    ours = basis_for(atoms.numbers, theory)
    assert ours == basis_of_mole(mol)
    assert (ours.n_orbitals(atoms.numbers), ours.n_electrons(atoms.numbers)) == (mol.nao, mol.nelectron)


@pytest.mark.parametrize(
    ("theory", "core"),
    [
        (Theory(), {53: 28}),
        (Theory(ecp=None), {}),
        (Theory("sto-3g"), {}),
        (Theory("lanl2dz"), {53: 46}),
        (Theory("cc-pvtz-pp"), {53: 28}),
    ],
)
def test_the_ecp_follows_the_basis(theory, core):
    assert basis_for([53], theory).core_electrons == core


def test_charge_and_units_survive_the_round_trip():
    atoms = from_mole(gto.M(atom="O 0 0 0; H 0 0 2", unit="bohr", charge=-1))
    assert atoms.get_distance(0, 1) == pytest.approx(1.058354, abs=1e-6)
    assert to_mole(atoms, Theory()).nelectron == 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cart": True}, "Cartesian"),
        ({"atom": GEOMETRY + "; ghost-H 0 0 3"}, "atom 3 .* ghost"),
        ({"basis": "cc-pvdz"}, "must be def2-svp, but the Mole has cc-pvdz"),  # the same shells
        ({"atom": IODIDE, "spin": None}, "ECP must replace 28"),
    ],
)
def test_other_moles_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        require_same_basis(gto.M(**{"atom": GEOMETRY, "basis": "def2-svp"} | settings), Theory())


def test_the_spelling_of_a_basis_does_not_matter():
    require_same_basis(gto.M(atom=GEOMETRY, basis={"O": "Def2SVP", "H": gto.load("def2-svp", "H")}), Theory())


@pytest.mark.parametrize(
    ("theory", "message"),
    [
        (Theory("def2-nonsense"), "no basis"),
        (Theory(ecp="nonsense"), "no ECP"),
        (Theory("He S\n 1.0 1+1\n"), "name from PySCF's library"),
        (Theory("folder/basis.nw"), "name from PySCF's library"),
    ],
)
def test_only_library_names_are_loaded(theory, message):
    with pytest.raises(InputError, match=message):
        to_mole(Atoms("He"), theory)
