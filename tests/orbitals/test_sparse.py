import pickle

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import graphene, molecule
from ase.neighborlist import neighbor_list

from ncenter_torch.errors import InputError
from ncenter_torch.orbitals import Basis, BlockMatrix, MatrixBlocks, bands
from ncenter_torch.orbitals.kspace import NO_BAND
from ncenter_torch.structures import Batch

KPOINTS = np.random.default_rng(0).uniform(-1, 1, (7, 3))
ONE_S = Basis({6: (0,)})


def nearest_neighbours(on_site, hopping):
    sheet = graphene(vacuum=5)
    blocks = {(i, j, *shift): [[hopping]] for i, j, shift in zip(*neighbor_list("ijS", sheet, 1.5), strict=True)}
    return BlockMatrix.from_dict(blocks | {(i, i, 0, 0, 0): [[on_site]] for i in (0, 1)}, sheet.numbers, ONE_S)


def structure_factor(kpoints):
    k1, k2 = 2 * np.pi * kpoints[:, :2].T
    return np.sqrt(3 + 2 * np.cos(k1) + 2 * np.cos(k2) + 2 * np.cos(k1 + k2))


def test_the_bands_of_tight_binding_graphene():
    f = structure_factor(KPOINTS)[:, None] * [1, -1]
    levels = bands(nearest_neighbours(0.2, -3.0), nearest_neighbours(1.0, 0.13), KPOINTS)
    np.testing.assert_allclose(levels, (0.2 - 3 * f) / (1 + 0.13 * f), atol=1e-12)
    np.testing.assert_allclose(bands(nearest_neighbours(0.2, -3.0), None, KPOINTS), 0.2 - 3 * f, atol=1e-12)


def test_an_overlap_that_is_not_positive_costs_only_the_bands_that_it_spoils():
    kpoints = np.array([[0, 0, 0], [0.3, 0.3, 0]])
    f = structure_factor(kpoints)
    with pytest.warns(RuntimeWarning, match="not positive definite at 1 of"):
        levels = bands(nearest_neighbours(0.0, -3.0), nearest_neighbours(1.0, 0.4), kpoints)
    np.testing.assert_allclose(levels[:, 0], -3 * f / (1 + 0.4 * f))
    np.testing.assert_allclose(levels[:, 1], [NO_BAND, 3 * f[1] / (1 - 0.4 * f[1])])


def test_bands_have_gradients_also_at_the_dirac_point():
    unit, bonds = nearest_neighbours(1.0, 0.0), nearest_neighbours(0.0, 1.0)

    def matrix(on_site, hopping):
        values = {kind: on_site * unit.values[kind] + hopping * bonds.values[kind] for kind in unit.values}
        return BlockMatrix(unit.numbers, ONE_S, unit.pairs, values)

    def levels(x):
        return bands(matrix(x[0], x[1]), matrix(x[2], x[3]), [*KPOINTS[:2], [1 / 3, 1 / 3, 0]])

    assert torch.autograd.gradcheck(levels, torch.tensor([0.2, -3, 1, 0.1], dtype=torch.float64, requires_grad=True))


def test_either_direction_of_a_block_gives_the_same_matrix():
    basis, rng = Basis({1: (0,), 8: (0, 1)}), np.random.default_rng(1)
    blocks = {(0, 1, 1, 0, -2): rng.normal(size=(1, 4)), (1, 1, 0, -1, 1): rng.normal(size=(4, 4))}
    matrix, k = BlockMatrix.from_dict(blocks, [1, 8], basis), KPOINTS[0]
    expected = np.zeros((5, 5), dtype=complex)
    expected[:1, 1:] = blocks[0, 1, 1, 0, -2] * np.exp(2j * np.pi * (k[0] - 2 * k[2]))
    expected[1:, 1:] = blocks[1, 1, 0, -1, 1] * np.exp(2j * np.pi * (k[2] - k[1]))
    expected += expected.conj().T
    for same in (
        matrix,
        BlockMatrix.from_dict(dict(matrix.items()), [1, 8], basis),
        pickle.loads(pickle.dumps(matrix)),
    ):
        np.testing.assert_allclose(same.to_scipy(k).toarray(), expected, atol=1e-14)
        np.testing.assert_allclose(same.to_dense(torch.tensor(k[None]))[0], expected, atol=1e-14)
        np.testing.assert_array_equal(same.block(1, 0, (-1, 0, 2)), blocks[0, 1, 1, 0, -2].T)
        np.testing.assert_array_equal(same.block(0, 1), np.zeros((1, 4)))


def test_sparse_and_dense_matrices_give_the_same_irreducible_blocks():
    basis, rng = Basis({1: (0, 1), 6: (0, 1), 8: (0, 2)}), np.random.default_rng(2)
    structures = [molecule("CH3OH"), Atoms("H2", [[0, 0, 0], [0, 0, 1]]), molecule("H2O")]
    dense = [(x := rng.normal(size=(basis.n_orbitals(atoms.numbers),) * 2)) + x.T for atoms in structures]
    mixed = [BlockMatrix.from_dense(dense[0], structures[0].numbers, basis), *dense[1:]]
    np.testing.assert_allclose(mixed[0].to_scipy().toarray(), dense[0])
    batch, layout = Batch.from_structures(structures, 2.0), MatrixBlocks(basis)
    torch.testing.assert_close(layout.to_blocks(mixed, batch), layout.to_blocks(dense, batch))


@pytest.mark.parametrize("kpoints", [[], [[0, 0]], [[0, np.nan, 0]], "K"])
def test_bad_kpoints(kpoints):
    with pytest.raises(InputError, match="k-points must be"):
        bands(nearest_neighbours(0.0, 1.0), None, kpoints)
