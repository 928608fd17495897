import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule
from hypothesis import given
from hypothesis import strategies as st

from ncenter_torch.chemistry import Theory
from ncenter_torch.chemistry.checks import as_molecule, check_structure
from ncenter_torch.errors import InputError
from ncenter_torch.orbitals import Basis


def hydrogen(z=0.74, **info):
    return Atoms("H2", [[0, 0, 0], [0, 0, z]], info=info)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms(), "no atoms"),
        ("H2O", "must be an ase.Atoms"),
        (Atoms("X"), "no element"),
        (hydrogen(np.nan), "atom 1 .*NaN"),
        (hydrogen(np.inf), "atom 1 .*finite"),
        (hydrogen(0.0), "atoms 0 and 1 coincide"),
        (hydrogen(charge=1), "1 electrons .* contradict spin 0"),
        (hydrogen(charge=2), "no electrons"),
        (hydrogen(charge=0.5), "whole number"),
        (hydrogen(spin=4), "contradict spin 4"),
        (hydrogen(field=[0, 1]), "three finite numbers"),
        (Atoms(bulk("Si"), info={"charge": 2}), "crystal, which can have no charge"),
        (graphene(a=0.246, vacuum=10), "repeats after 0.246"),
        (Atoms("H2", [[0, 0, 0], [4, 0, 0]], cell=[2, 2, 2], pbc=True), "atoms 0 and 1 coincide"),
        (Atoms("H", cell=[[2, 0, 0], [4, 0, 0], [0, 0, 2]], pbc=True), "linearly dependent"),
        (Atoms("H", cell=[2, 2, np.nan], pbc=True), "cell must be finite"),
    ],
)
def test_refusals(atoms, message):
    with pytest.raises(InputError, match=message):
        check_structure(atoms)


def test_the_basis_must_hold_the_elements_and_the_electrons():
    basis = Basis({1: (0,)})
    check_structure(hydrogen(charge=-2), basis)
    with pytest.raises(InputError, match="holds 4"):
        check_structure(hydrogen(charge=-4), basis)
    with pytest.raises(InputError, match="no orbitals for He"):
        check_structure(Atoms("He"), basis)


@pytest.mark.parametrize("cell", [None, np.eye(3) * 50])
def test_a_whole_molecule_keeps_its_positions(cell):
    water = molecule("H2O", pbc=True, cell=cell)
    result = as_molecule(water)
    assert water.pbc.all() and not result.pbc.any()
    np.testing.assert_array_equal(result.positions, water.positions)


@given(st.tuples(*[st.floats(-2, 2)] * 3))
def test_a_molecule_across_the_walls_of_its_box_is_made_whole(shift):
    ethanol = molecule("CH3CH2OH")
    boxed = Atoms(ethanol.numbers, ethanol.positions + shift, cell=[[14, 0, 0], [5, 14, 0], [3, -4, 15]], pbc=True)
    boxed.wrap()
    np.testing.assert_allclose(as_molecule(boxed).get_all_distances(), ethanol.get_all_distances(), atol=1e-10)


@pytest.mark.parametrize("setting", [{"basis": None}, {"method": 3}, {"density_fit": "yes"}, {"grid_level": 10}])
def test_bad_theories(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Theory(**setting)
