import numpy as np
import pytest
import torch
from ase import Atoms
from helpers import assert_same, core_hamiltonian, distorted, moved, orthogonal
from hypothesis import given
from hypothesis import strategies as st

from ncenter_torch import InputError
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.orbitals import Basis, MatrixBlocks
from ncenter_torch.orbitals.blocks import block_errors
from ncenter_torch.structures import Batch
from ncenter_torch.symmetry import rotate

shells = st.lists(st.integers(0, 3), min_size=1, max_size=3).map(tuple)


def random_matrices(structures, basis, seed):
    rng = np.random.default_rng(seed)
    halves = [rng.normal(size=(basis.n_orbitals(atoms.numbers),) * 2) for atoms in structures]
    return [torch.from_numpy(half + half.T) for half in halves]


def blocks_of(atoms, theory):
    entry, batch = core_hamiltonian(atoms, theory), Batch.from_structures([atoms], 9.0)
    return MatrixBlocks(entry.basis, batch.tuples).to_blocks([torch.from_numpy(entry.matrix)], batch)


@given(shells, shells, shells, st.integers(0, 1000))
def test_any_basis_goes_there_and_back_with_its_norm(h, c, o, seed):
    basis, structures = Basis({1: h, 6: c, 8: o}), [distorted("CH3OH", 0), Atoms("O"), distorted("H2O2", 1)]
    batch, matrices = Batch.from_structures(structures, 9.0), random_matrices(structures, basis, seed)
    layout = MatrixBlocks(basis)
    blocks = layout.to_blocks(matrices, batch)
    torch.testing.assert_close(layout.from_blocks(blocks, batch), matrices, rtol=0, atol=1e-12)
    errors = sum(block_errors(matrices, structures, basis).values())
    torch.testing.assert_close(errors, torch.stack([matrix.square().sum() for matrix in matrices]))


@pytest.mark.parametrize("improper", [False, True])
def test_blocks_of_integrals_up_to_g_shells_turn_as_their_keys_say(improper):
    atoms, matrix = Atoms("OHH", distorted("H2O", 0).positions), orthogonal(1, improper)
    before, after = (blocks_of(a, Theory("cc-pvqz")) for a in (atoms, moved(atoms, matrix, 1.0)))
    turned = {key: rotate({key.irrep: x}, torch.from_numpy(matrix))[key.irrep] for key, x in before.items()}
    assert max(key.irrep.lam for key in before) == 8
    assert_same(after, turned)


def test_swapping_like_atoms_multiplies_their_blocks_by_eta():
    atoms = distorted("H2O2", 2)
    before, after = (blocks_of(a, Theory()) for a in (atoms, moved(atoms, order=[1, 0, 2, 3])))
    like = [key for key in before if key.elements == (8, 8)]
    assert {key.exchange for key in like} == {1, -1}
    assert_same({key: after[key] for key in like}, {key: key.exchange * before[key] for key in like})


def test_a_shell_with_itself_has_only_the_blocks_that_symmetry_allows():
    found = {(len(k.elements), k.exchange, *k.irrep) for k in MatrixBlocks(Basis({6: (1,)})).channels}
    assert found == {(1, 0, 0, 1), (1, 0, 2, 1), (2, 1, 0, 1), (2, -1, 1, -1), (2, 1, 2, 1)}


def test_pairs_beyond_the_cutoff_come_back_as_zeros():
    basis, atoms = Basis({1: (0,)}), Atoms("H3", [[0, 0, 0], [0, 0, 1], [0, 0, 5]])
    batch, layout = Batch.from_structures([atoms], 2.0), MatrixBlocks(basis)
    (back,) = layout.from_blocks(layout.to_blocks([torch.ones(3, 3).double()], batch), batch)
    np.testing.assert_allclose(back, [[1, 1, 0], [1, 1, 0], [0, 0, 1]])


def test_a_matrix_of_the_wrong_size_is_refused():
    with pytest.raises(InputError, match=r"shape \(2, 2\), not \(4, 4\)"):
        MatrixBlocks(Basis({1: (0, 1)})).to_blocks([torch.ones(2, 2)], Batch.from_structures([Atoms("H")], 2.0))
