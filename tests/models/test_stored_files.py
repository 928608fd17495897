"""Files that an earlier release wrote must open in every later one, and give what they gave then."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from helpers import core_hamiltonian, distorted

import ncenter_torch as nct
from ncenter_torch.training import train

FIXTURES = Path(__file__).parents[1] / "fixtures"
WATER = Atoms("OH2", [[0, 0, 0], [0.9, 0.1, 0.3], [-0.3, 0.85, -0.2]])
TINY = {"density": {"cutoff": 2.5, "width": 0.8, "n_max": 2, "l_max": 1}, "pair": {"l_max": 0}, "channels": 2}
NETWORK = {"name": "network", "layers": 1, "width": 8, "l_max": 2, "regulariser": 1e-4}
INTERRUPTED = {"features": TINY, "model": NETWORK, "trainer": {"epochs": 3}}


def entries():
    return [core_hamiltonian(distorted("H2O", seed)) for seed in range(6)]


def expected(name, version=1):
    return np.array(json.loads((FIXTURES / f"predictions_v{version}.json").read_text())[name])


@pytest.mark.parametrize("name", ["linear", "kernel", "network", "one_electron", "property"])
def test_a_model_of_version_1_predicts_what_it_did(name):
    prediction = nct.load(FIXTURES / f"model_v1_{name}.safetensors").predict(WATER)
    np.testing.assert_allclose(getattr(prediction, "matrix", prediction), expected(name), rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["rounded", "kernel", "shared"])
def test_a_model_of_version_2_predicts_what_it_did(name):
    prediction = nct.load(FIXTURES / f"model_v2_{name}.safetensors").predict(WATER)
    np.testing.assert_allclose(prediction.matrix, expected(name, 2), rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_checkpoint_of_version_1_is_taken_up_after_its_first_epoch(tmp_path):
    shutil.copytree(FIXTURES / "checkpoints_v1", tmp_path / "checkpoints")
    model = train(entries(), **INTERRUPTED, output_dir=tmp_path)
    assert np.genfromtxt(tmp_path / "logs/version_0/metrics.csv", delimiter=",", names=True)["epoch"].tolist() == [1, 2]
    np.testing.assert_allclose(model.predict(WATER).matrix, expected("checkpoint"), rtol=0, atol=1e-4)


@pytest.mark.parametrize("level", ["coarse_scf", "gridless_scf"])
def test_a_model_on_the_coarse_scf_predicts_what_it_did(level):
    """This fails if anything changes that the level computes."""
    prediction = nct.load(FIXTURES / f"model_v1_{level}.safetensors").predict(WATER)
    np.testing.assert_allclose(prediction.matrix, expected(level), rtol=0, atol=1e-6)
