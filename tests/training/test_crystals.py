"""Training on crystals: their zeros of energy, their reach, their overlaps and their magnetic moments."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from crystals import FEATURES, KPOINTS, gaussian_crystal, skewed
from helpers import errors

import ncenter_torch as nct
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data import label
from ncenter_torch.errors import InputError
from ncenter_torch.training import TrainerSettings, TrainingModule, initial_model, train
from ncenter_torch.training.gradient.batches import Steps
from ncenter_torch.training.gradient.losses import Loss
from ncenter_torch.training.labels import examples_for

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

RECIPE = {"features": FEATURES, "model": {"frame": "bond"}, "target": "fock"}
SHIFTS = [0.3, -0.1, 0.0, 0.48, 0.02, -0.3, 0.2]


@pytest.fixture(scope="module")
def cells():
    return [replace(gaussian_crystal(skewed(seed)), known_fermi_level=1.5) for seed in range(7)]


def shifted(entry, constant):
    stored = entry.sparse.plus(constant, entry.sparse_overlap)
    return replace(entry, stored=stored, known_fermi_level=entry.fermi_level + constant)


@pytest.mark.parametrize("head", ["linear", "shared"])
def test_the_fit_is_blind_to_each_zero_of_energy(cells, head):
    shared = {
        "features": {"name": "geometry", "cutoff": 2.0, "pair_cutoff": 3.3},
        "model": {"name": "shared", "width": 8},
    }
    recipe = RECIPE | (shared if head == "shared" else {})
    plain, moved = (initial_model(data, **recipe) for data in (cells, list(map(shifted, cells, SHIFTS))))
    difference = moved.predict(skewed(9)).bands(KPOINTS) - plain.predict(skewed(9)).bands(KPOINTS)
    assert np.ptp(difference) < 1e-5
    assert difference.mean() == pytest.approx(np.median(SHIFTS), abs=0.02)


def test_zeros_that_are_trusted_spoil_the_fit_if_they_differ(cells):
    data, recipe = list(map(shifted, cells, SHIFTS)), RECIPE | {"target": {"name": "fock", "zero": "labels"}}
    unseen = replace(gaussian_crystal(skewed(9)), known_fermi_level=1.5)
    blind, trusting = (errors(train(data, **each), [unseen])["rmse_full_mev"] for each in (RECIPE, recipe))
    assert trusting > 5 * blind


@pytest.mark.parametrize("head", [{"frame": "bond"}, {"name": "network", "width": 8, "layers": 1, "l_max": 2}])
def test_the_loss_and_the_errors_are_blind_to_it(cells, head):
    model, losses, metrics = initial_model(cells[2:], **RECIPE | {"model": head}), [], []
    for data in (cells[:2], list(map(shifted, cells[:2], SHIFTS))):
        examples = examples_for(model, data, [entry.atoms for entry in data], Loss())
        (step,) = Steps(replace(examples, n_pairs=[1, 1]), [0, 1], TrainerSettings(), 0, kept_dtype=model.like.dtype)
        losses.append(TrainingModule(model)(step).item())
        metrics.append(errors(model, data))
    assert losses[0] == pytest.approx(losses[1], rel=1e-6)
    for key in ("rmse_full_mev", "mae_element_uha", "mae_eps_mev", "mae_bands_mev"):
        assert metrics[0][key] == pytest.approx(metrics[1][key], rel=1e-6)
    assert metrics[1]["mae_zero_mev"] == pytest.approx(27211 * 0.2, rel=0.05)


def test_the_longest_crystal_is_warned_of_wherever_it_stands(cells, caplog):
    short = replace(cells[0], stored=cells[0].sparse.map(lambda x: 0 * x), target="overlap", known_overlap=None)
    features = FEATURES | {"pair": FEATURES["pair"] | {"cutoff": 2.0}}
    train([short, cells[1].to("overlap")], features=features, target="overlap")
    assert "structure 1 has blocks up to" in caplog.text


def test_a_given_overlap_is_used_and_keeps_the_bands_near_the_fermi_level(cells, tmp_path):
    nct.save(train([shifted(entry, 5.0) for entry in cells[1:]], **RECIPE), tmp_path / "model.safetensors")
    model, reference = nct.load(tmp_path / "model.safetensors"), shifted(cells[0], 5.0)
    own, given = model.predict(reference.atoms), model.predict_from(reference.to("overlap"))
    assert abs(given.sparse_overlap.to_scipy(KPOINTS[0]) - reference.sparse_overlap.to_scipy(KPOINTS[0])).max() == 0
    spreads = [np.std(each.bands(KPOINTS) - reference.bands(KPOINTS)) for each in (own, given)]
    assert spreads[1] < 2 * spreads[0] < 0.05
    other = replace(reference.to("overlap"), stored=reference.sparse_overlap / 1.2)
    with pytest.raises(InputError, match="other radial functions or signs"):
        model.predict_from(other)


def chain(moments, seed):
    rng = np.random.default_rng(seed)
    spacing = rng.uniform(2.5, 2.7)
    positions = np.outer(np.arange(len(moments)) * spacing + rng.normal(0, 0.04, len(moments)), [1, 0, 0])
    return Atoms(f"H{len(moments)}", positions, cell=[len(moments) * spacing, 0, 0], pbc=(1, 0, 0), magmoms=moments)


def test_one_model_learns_ferromagnets_antiferromagnets_and_crystals_without_moments(tmp_path):
    orders = [[1, 1], [1, -1], [-1, 1], [0, 0]]
    chains = [chain(moments, seed) for seed in range(4) for moments in orders]
    data = label(chains, Theory("gth-szv", "lda,vwn", grid_level=0), workers=1, progress=False)
    features = {
        "density": {"cutoff": 4.0, "width": 0.5, "n_max": 3, "l_max": 1},
        "pair": {"cutoff": 8.0, "width": 0.7, "n_max": 10, "l_max": 0},
    }
    nct.save(train(data[4:], features=features, model={"frame": "bond"}, target="fock"), tmp_path / "m.safetensors")
    model = nct.load(tmp_path / "m.safetensors")
    for entry in data[:4]:
        predicted = model.predict(entry.atoms)
        assert predicted.sparse.shape == entry.sparse.shape
        assert np.ptp(predicted.bands(KPOINTS) - entry.bands(KPOINTS)) < 3e-3
        splittings = [np.ptp(each.sparse.block(0, 0)) for each in (predicted, entry)]
        assert splittings[0] == pytest.approx(splittings[1], abs=3e-3)
    assert errors(model, data[:4])["mae_bands_mev"] < 20

    down = label([chain([-1, -1], 0)], model.theory, workers=1, progress=False)[0]
    for each in model, train([down, *data[4::4]], features=features, model={"frame": "bond"}, target="fock"):
        assert np.ptp((each.predict(down.atoms).bands(KPOINTS) - down.bands(KPOINTS))[1]) < 3e-3
        up, turned = (each.predict(chain([sign, sign], 9)).sparse.block(0, 1) for sign in (1, -1))
        np.testing.assert_allclose(up, turned[::-1], atol=1e-12)
    assert model.predict(chain([1, 1, -1, -1], 1)).novelty > 5 * model.predict(chain([1, -1, 1, -1], 1)).novelty

    ferromagnetic = train(data[::4], features=features, target="fock")
    with pytest.raises(
        InputError, match="H with a negative magnetic moment, but this model knows it only with a positive"
    ):
        ferromagnetic.predict(chains[1])
    with pytest.raises(InputError, match="trained on no crystal that has"):
        train(data[3::4], features=features, target="fock").predict(chains[1])
