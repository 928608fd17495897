from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from ase.build import graphene, make_supercell, molecule
from crystals import BASIS, FEATURES, KPOINTS, gaussian_crystal, skewed
from helpers import distorted, errors, orthogonal
from pyscf.pbc import gto

from ncenter_torch import load, save, training
from ncenter_torch.chemistry.molecule import from_mole
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.errors import InputError
from ncenter_torch.models import MatrixModel, matrix, pieces
from ncenter_torch.orbitals import bands, sparse

HEADS = {
    "linear": {"frame": "bond"},
    "kernel": {"name": "kernel", "frame": "bond", "n_active": 30},
    "network": {"name": "network", "layers": 2, "width": 12, "l_max": 2},
}


def untrained(head="linear", field_order=0, **settings):
    kinds, theory = [(6,), (1,), (6, 6), (6, 1), (1, 1)], asdict(Theory("custom"))
    features, fields = FEATURES | {"field_order": field_order}, [(0, 0, 0.01 * field_order)]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = MatrixModel(
            kinds, BASIS.to_json(), theory, features=features, head=HEADS[head], fields=fields, **settings
        )
        for name, tensor in model.head.state_dict().items():
            if name.endswith(("weight", "points")) or ".outputs." in name:
                tensor.normal_(std=0.1)
    return model.eval()


@pytest.mark.parametrize("head", HEADS)
def test_each_head_learns_the_hamiltonian_and_the_overlap(head, tmp_path):
    data, unseen = [gaussian_crystal(skewed(seed)) for seed in range(6)], gaussian_crystal(skewed(9))
    settings = {"model": HEADS[head], "target": {"name": "fock"}, "trainer": {"epochs": 1, "logger": None}}
    save(training.train(data, features=FEATURES, **settings), tmp_path / "model.safetensors")
    model = load(tmp_path / "model.safetensors")
    predicted = model.predict(unseen.atoms)
    for ours, theirs in ((predicted.sparse, unseen.sparse), (predicted.sparse_overlap, unseen.sparse_overlap)):
        assert abs(ours.to_scipy(KPOINTS[0]) - theirs.to_scipy(KPOINTS[0])).max() < 0.02
    assert np.abs(predicted.bands(KPOINTS) - unseen.bands(KPOINTS)).mean() < 0.01 * unseen.bands(KPOINTS).std()
    mesh = np.indices((13, 7, 5)).reshape(3, -1).T / (13, 7, 5)  # Parseval's theorem
    ours, theirs, our_overlap, their_overlap = (
        getattr(entry, name).to_dense(torch.tensor(mesh))
        for name in ("sparse", "sparse_overlap")
        for entry in (predicted, unseen)
    )
    difference = ours - (theirs - 0.7 * their_overlap)
    difference -= our_overlap * (difference * our_overlap.conj()).sum() / our_overlap.abs().square().sum()
    unseen = replace(unseen, known_fermi_level=0.7)
    expected = 27211.386 * float(difference.abs().square().sum(dim=2).mean()) ** 0.5
    assert errors(model, [unseen])["rmse_full_mev"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("pbc", [(1, 0, 0), (1, 0, 1), (1, 1, 1)])
def test_a_turned_supercell_has_the_folded_bands_of_its_cell(head, pbc):
    model, cell, k = untrained(head), skewed(0, pbc), KPOINTS[0]
    multiple = np.array([[2, 0, 0], [0, 1, 0], [pbc[2], 0, 1]])
    supercell = make_supercell(cell, multiple)[::-1]
    turn = orthogonal(1, improper=True)
    supercell.positions, supercell.cell = supercell.positions @ turn + 0.3, supercell.cell.array @ turn
    folded = model.predict(cell).bands(np.linalg.solve(multiple, np.transpose([k, k + np.eye(3)[0]])).T)
    assert np.abs(folded[0] - folded[1]).max() > 1e-3
    np.testing.assert_allclose(model.predict(supercell).bands(k)[0], np.sort(folded.ravel()), atol=1e-9)


@pytest.mark.parametrize("head", HEADS)
def test_graphene_has_the_degeneracies_of_its_dirac_point(head):
    levels = untrained(head).predict(graphene(vacuum=8)).bands([[1 / 3, 1 / 3, 0]])[0]
    # Each of an atom's three orbitals with m = 0 gives a pair, and each of its three ±m a pair and two singles.
    assert (np.diff(levels) < 1e-10).sum() == 6


@pytest.mark.parametrize(
    "settings",
    [{"head": head} for head in HEADS] + [{"spins": [2], "target": "density"}, {"field_order": 1}],
    ids=str,
)
def test_pieces_give_what_one_pass_gives(settings, monkeypatch):
    model, atoms = untrained(**settings), distorted("C2H6", 0)
    atoms.info |= {"spin": model.spins[0], "field": model.fields[0]}
    whole = model.predict(atoms)
    monkeypatch.setattr(matrix, "SPARSE_FROM", 2)
    monkeypatch.setattr(pieces, "FLOATS_PER_PIECE", 4 * model.floats_per_sample((1,)))
    in_pieces = model.predict(atoms)
    assert isinstance(in_pieces.stored, sparse.BlockMatrix) and np.abs(whole.matrix).max() > 0.01
    np.testing.assert_allclose(in_pieces.matrix, whole.matrix, atol=1e-10)


def test_a_molecule_in_a_box_equals_the_molecule_and_the_crystal_of_that_box():
    model, alone = untrained(target="fock", with_overlap=True), molecule("CH4")
    boxed, tight = (molecule("CH4", cell=[side] * 3, pbc=True) for side in (12, 5.5))
    boxed.wrap()
    expected, in_box, crystal = model.predict([alone, boxed, tight])
    assert crystal.is_crystal and not in_box.is_crystal
    np.testing.assert_allclose(in_box.matrix, expected.matrix, atol=1e-10)
    np.testing.assert_allclose(crystal.sparse.to_scipy(KPOINTS[0]).toarray(), expected.matrix, atol=1e-10)
    np.testing.assert_allclose(crystal.sparse_overlap.to_scipy().toarray(), expected.overlap, atol=1e-10)


def test_a_large_molecule_refuses_to_be_dense_and_names_the_sparse_way():
    flake = graphene(size=(17, 17, 1))
    flake.pbc = False
    predicted = untrained().predict(flake)
    assert predicted.sparse.to_scipy().shape == (5202, 5202)
    for name in ("matrix", "orbital_energies", "overlap", "density", "gap"):
        with pytest.raises(InputError, match=r"5202 orbitals.*sparse\.to_scipy"):
            getattr(predicted, name)


def test_a_pyscf_cell_keeps_its_lattice():
    cell = gto.M(atom="He 0 0 0", a=np.diag([2.0, 2.5, 20]), dimension=2, basis="gth-szv", verbose=0)
    atoms = from_mole(cell)
    assert atoms.pbc.tolist() == [True, True, False]
    np.testing.assert_allclose(atoms.cell.lengths(), [2, 2.5, 20])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": {"name": "lowdin"}}, "take target=fock"),
        ({"target": {"name": "fock", "baseline": "guess"}}, "no baseline"),
        ({"target": {"name": "fock"}, "features": {"name": "one_electron"}}, "features=density"),
    ],
)
def test_recipes_that_crystals_cannot_use(settings, message):
    with pytest.raises(InputError, match=message):
        training.train([gaussian_crystal(skewed(0))], **settings)


def test_bands_are_differentiable_in_the_positions():
    model, atoms = untrained("network"), skewed(0)
    batch = model.batch([atoms])
    positions = batch.positions.clone().requires_grad_()
    blocks = model.layout.uncouple(model(batch.with_positions(positions)))
    bands(sparse.BlockMatrix.from_batch(blocks, batch, BASIS), None, KPOINTS[0])[0, 3].backward()
    moved = [atoms.copy(), atoms.copy()]
    moved[0].positions[1, 2] += 1e-5
    moved[1].positions[1, 2] -= 1e-5
    above, below = (p.bands(KPOINTS[0])[0, 3] for p in model.predict(moved))
    assert positions.grad[1, 2].item() == pytest.approx((above - below) / 2e-5, rel=1e-5)
