import numpy as np
import pytest
import torch
from ase.build import graphene, make_supercell
from benchmarks.timing import Kernels
from crystals import KPOINTS, REACH, gaussian_crystal, skewed
from helpers import core_hamiltonian, distorted, errors, orthogonal

import ncenter_torch as nct
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data import label
from ncenter_torch.errors import InputError
from ncenter_torch.heads.shared import graph, triples
from ncenter_torch.models import MatrixModel, matrix
from ncenter_torch.training import initial_model, train

HEAD = {"name": "shared", "layers": 2, "width": 12}


def entries(*names, count=4, theory=Theory("sto-3g")):  # noqa: B008
    return [core_hamiltonian(distorted(name, seed, 0.04), theory) for seed in range(count) for name in names]


def scrambled(data, features="geometry"):
    """A model in which every weight matters."""
    model, rng = initial_model(data, features=features, model=HEAD, target="fock"), np.random.default_rng(0)
    for weight in model.parameters():
        weight.data += torch.from_numpy(rng.normal(scale=0.05, size=weight.shape)) * (weight == 0)
    return model.eval()


@pytest.fixture(scope="module")
def of_crystals():
    data = [gaussian_crystal(skewed(seed)) for seed in range(3)]
    return scrambled(data, {"name": "geometry", "cutoff": 2.5, "pair_cutoff": REACH + 0.3})


def test_the_tables_alone_give_a_two_center_matrix():
    data = entries("H2O", "CH3OH", count=12)
    overlaps = [entry.to("overlap") for entry in data]
    model = initial_model(overlaps[2:], features="geometry", model=HEAD, target="overlap")
    for entry in overlaps[:2]:
        np.testing.assert_allclose(model.predict(entry.atoms).matrix, entry.matrix, atol=3e-3)


def test_a_table_does_not_swing_in_a_gap_of_its_distances():
    """These O-H pairs are all near 0.97 or 1.9-2.6 Å, and their Hamiltonian is far from a two-center one."""
    model = initial_model(entries("CH3OH", count=30), features="geometry", model=HEAD, target="fock")
    atoms, sizes = distorted("CH3OH", 0, 0.0), []
    for length in np.linspace(1.0, 2.0, 11):
        atoms.set_distance(1, 3, length, fix=0)
        sizes.append(
            [np.abs(each.sparse.block(1, 3)).max() for each in (model.predict(atoms), core_hamiltonian(atoms))]
        )
    np.testing.assert_allclose(*np.transpose(sizes), rtol=0.3)


def test_training_learns_what_the_tables_cannot():
    data, settings = entries("H2O", count=44), {"features": "geometry", "model": HEAD, "target": "fock"}
    trainer = {"epochs": 12, "batch_size": 4, "learning_rate": 0.01, "logger": None}
    before, after = initial_model(data[4:], **settings), train(data[4:], **settings, trainer=trainer)
    assert errors(after, data[:4])["rmse_full_mev"] < 0.5 * errors(before, data[:4])["rmse_full_mev"]


@pytest.mark.parametrize("pbc", [(1, 0, 0), (1, 1, 1)])
def test_a_turned_supercell_has_the_folded_blocks_of_its_cell(of_crystals, pbc):
    cell, k, multiple = skewed(0, pbc), KPOINTS[0], np.array([[2, 0, 0], [0, 1, 0], [pbc[2], 0, 1]])
    supercell, turn = make_supercell(cell, multiple)[::-1], orthogonal(1, improper=True)
    supercell.positions, supercell.cell = supercell.positions @ turn + 0.3, supercell.cell.array @ turn

    def levels(atoms, kpoints):
        return torch.linalg.eigvalsh(of_crystals.predict(atoms).sparse.to_dense(torch.tensor(kpoints))).flatten()

    folded = levels(cell, np.linalg.solve(multiple, np.transpose([k, k + np.eye(3)[0]])).T)
    np.testing.assert_allclose(levels(supercell, np.array([k])), folded.sort().values, atol=1e-9)


def test_graphene_has_the_degeneracies_of_its_dirac_point(of_crystals):
    at_k = of_crystals.predict(graphene(vacuum=8)).sparse.to_dense(torch.tensor([[1 / 3, 1 / 3, 0]], dtype=float))
    assert (torch.linalg.eigvalsh(at_k).diff() < 1e-10).sum() == 6


@pytest.mark.parametrize("features", ["geometry", "one_electron"])
def test_turns_give_what_one_pass_gives(features, monkeypatch):
    model, atoms = scrambled(entries("C2H6"), features), distorted("C3H8", 0)
    whole = model.predict(atoms).matrix
    monkeypatch.setattr(matrix, "SPARSE_FROM", 2)
    monkeypatch.setattr(graph, "PAIRS_AT_ONCE", 7)
    monkeypatch.setattr(triples, "FLOATS_AT_ONCE", 1)
    np.testing.assert_allclose(model.predict(atoms).matrix, whole, atol=1e-10)


def test_a_pair_that_no_training_structure_had_is_served_with_a_warning(caplog, tmp_path):
    nct.save(scrambled(entries("H2O", "CH4")), tmp_path / "model.safetensors")
    model, (methanol,) = nct.load(tmp_path / "model.safetensors"), entries("CH3OH", count=1)
    ours, theirs = model.predict(methanol.atoms).matrix[:5, 5:10], methanol.matrix[:5, 5:10]
    assert "pairs, which no training structure had" in caplog.text
    assert np.abs(ours).max() > 0.1 * np.abs(theirs).max()
    with pytest.raises(InputError, match="N"):
        model.predict(distorted("NH3", 0))


def test_a_pair_that_is_closer_than_any_in_training_gives_a_warning(caplog, tmp_path):
    nct.save(scrambled(entries("H2O")), tmp_path / "model.safetensors")
    model = nct.load(tmp_path / "model.safetensors")
    model.predict(distorted("H2O", 9, 0.04))
    assert not caplog.text
    model.predict(distorted("H2", 0, 0.0))
    assert "has H-H at 0.74 Å, but no training structure had it below 1." in caplog.text


@pytest.mark.parametrize("features", ["geometry", "one_electron"])
def test_new_elements_and_shells_leave_the_old_results_as_they_are(features):
    theory = Theory("def2-svp")
    old = scrambled(entries("LiH", "H2", theory=theory), features)
    wider = initial_model(
        entries("LiH", "H2", "HCl", "H2O", theory=theory), features=features, model=HEAD, target="fock"
    )
    wider.head.inherit(old.head)
    atoms = distorted("LiH", 9) + distorted("H2", 9)
    atoms.positions[2:, 0] += 2
    np.testing.assert_allclose(wider.predict(atoms).matrix, old.predict(atoms).matrix, atol=1e-10)


@pytest.mark.parametrize("name", ["H2", "H2O"])
def test_a_batch_without_the_large_elements_has_the_same_results_and_gradients(name):
    model = scrambled(entries("H2", "H2O", "HCl", count=2, theory=Theory("def2-svp")), "one_electron").train()
    results = []
    for others in [], [distorted("HCl", 9)]:
        batch = model.batch([distorted(name, 9), *others])
        matrix = model.layout.from_blocks(model(batch), batch)[0]
        gradients = torch.autograd.grad(matrix.sin().sum(), list(model.parameters()), materialize_grads=True)
        results.append([matrix, *gradients])
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-9)
    assert len(model.head._narrowed) == 1


def test_fine_tuning_takes_a_new_element():
    old, data = scrambled(entries("H2O")), entries("H2O", "NH3", count=12)
    model = train(data[2:], init=old, trainer={"epochs": 1, "logger": None})
    assert isinstance(model, MatrixModel)
    assert np.abs(model.predict(data[1].atoms).matrix - data[1].matrix).max() < 0.03 * np.abs(data[1].matrix).max()


def test_the_tables_of_a_new_element_leave_the_others_alone():
    old, methanol = scrambled(entries("CH3OH")), distorted("CH3OH", 9)
    before, after = (own.predict(methanol).matrix for own in (old, initial_model(entries("HF", count=3), init=old)))
    assert np.abs(after - before).max() < 1e-3


def test_more_elements_take_no_more_operations():
    counts = []
    for names in (["CH3OH", "HCN"], ["CH3OH", "HCN", "HF", "BF3", "LiF"]):
        data = entries(*names, count=1)
        model = scrambled(data)
        batch = model.batch([entry.atoms for entry in data])
        model(batch)  # fills the caches of constants
        with Kernels() as operations:
            model(batch)
        counts.append(operations.count)
    assert counts[0] == counts[1]


def test_a_radical_has_its_own_matrix_for_each_spin():
    radicals = [distorted("NH2", seed, 0.03) for seed in range(13)]
    test, *data = label(radicals, Theory("sto-3g"), workers=1, progress=False)
    predicted = initial_model(data, features="geometry", model=HEAD, target="fock").predict(test.atoms).matrix
    splitting = test.matrix[0] - test.matrix[1]
    np.testing.assert_allclose(predicted[0] - predicted[1], splitting, atol=0.6 * np.abs(splitting).max())
    assert np.abs(predicted - test.matrix).max() < 0.2
