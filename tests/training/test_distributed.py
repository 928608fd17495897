"""Real processes on gloo. The second rank never sees sulfur, and no size divides by two."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import core_hamiltonian, distorted

import ncenter_torch as nct
from ncenter_torch.cli import main
from ncenter_torch.data.dataset import write

SMALL = "features.density.n_max=3 features.density.l_max=2 features.channels=[3,6] features.pair_radial=2"
NETWORK = (
    "model=network model.width=8 model.layers=1 model.l_max=2 trainer.batch_size=2 trainer.validation_fraction=0.2"
)
CLOSED_FORMS = {
    "linear": f"{SMALL} learning_curve=[5,13]",
    "kernel": f"{SMALL} model=kernel model.n_active=4 model.frame=bond",
    "integrals": f"{SMALL} features=one_electron features.correlations=true model.regulariser=1e-6 trainer.workers=1",
    "untrained_network": f"{SMALL} {NETWORK} trainer=closed_form model.regulariser=1e-6",
}
FAST, FASTER = "trainer.learning_rate=0.02", "trainer.learning_rate=0.2"
GRADIENTS = {
    "network": f"{SMALL} {NETWORK} trainer.epochs=6 trainer.max_minutes=60 trainer.workers=1 {FAST}",
    "from_zero": f"{SMALL} trainer=gradient trainer.epochs=6 trainer.batch_size=2 trainer.precision=32 {FASTER}",
}
STOPPED = f"{SMALL} {NETWORK} trainer.epochs=2 trainer.devices=2 {FAST}"
ONE_SLURM_TASK = {"OMP_NUM_THREADS": "1", "SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job"}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "mixed.h5"
    write(path, [core_hamiltonian(distorted("SH2" if seed % 4 == 0 else "H2O", seed, 0.04)) for seed in range(18)])
    return path


def command(data, recipe, folder):
    return ["train", f"data.path={data}", *f"data.split=ordered data.n_test=5 {recipe}".split(), f"output_dir={folder}"]


@pytest.fixture(scope="module")
def two_ranks(data, tmp_path_factory):
    """All recipes in one script, which Lightning starts again for the second rank."""
    folder = tmp_path_factory.mktemp("ranks")
    commands = [
        command(data, f"{recipe} trainer.devices=2", name) for name, recipe in (CLOSED_FORMS | GRADIENTS).items()
    ]
    commands += [command(data, STOPPED, name) for name in ("whole", "stopped")]
    script = f"""
import os, signal
from unittest.mock import patch
from ncenter_torch.cli import main
from ncenter_torch.training.gradient.fit import Regression

def signal_the_second_rank(self, *_):
    if self.global_rank == 1 and self.global_step == 1:
        signal.raise_signal(signal.SIGTERM)

with patch.object(Regression, "on_after_backward", signal_the_second_rank):
    try:
        assert main({commands[-1]}) == 143
    except SystemExit as stop:
        assert (os.environ["LOCAL_RANK"], stop.code) == ("1", 0)
assert not any(map(main, {commands}))
raise SystemExit(main({commands[0]}))  # its folder is taken by now
"""
    (folder / "script.py").write_text(script)
    run = subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        env=os.environ | ONE_SLURM_TASK,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert run.stdout.count("The model and its results are in") == len(commands), run.stderr
    return folder, run


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_and_metrics_equal_those_of_one_process(data, two_ranks, name, tmp_path):
    """The sums run in another order, and the tiny penalties that cross-validation may choose magnify that."""
    tolerance = 1e-9 if "regulariser" in CLOSED_FORMS[name] else 1e-6  # Hartree
    assert main(command(data, CLOSED_FORMS[name], tmp_path)) == 0
    folders, structures = (tmp_path, two_ranks[0] / name), [distorted("H2O", 50, 0.04), distorted("SH2", 50, 0.04)]
    for one, two in zip(
        *(nct.load(folder / "model.safetensors").predict(structures) for folder in folders), strict=True
    ):
        np.testing.assert_allclose(two.matrix, one.matrix, rtol=0, atol=tolerance)
    one, two = (json.loads((folder / "metrics.json").read_text())["test"] for folder in folders)
    assert two.pop("block_rmse_mev") == pytest.approx(one.pop("block_rmse_mev"), abs=3e4 * tolerance)
    assert two == pytest.approx(one, rel=1e3 * tolerance)


@pytest.mark.parametrize("name", GRADIENTS)
def test_gradient_training_learns_and_writes_its_files_once(two_ranks, name):
    (log,) = (two_ranks[0] / name).glob("logs/*/metrics.csv")
    losses = np.genfromtxt(log, delimiter=",", names=True)["train_loss"]
    assert len(losses) == 6
    assert losses[-1] < 0.95 * losses[0]


def test_a_signal_to_one_rank_stops_all_and_the_run_goes_on_to_the_same_model(two_ranks):
    folder, run = two_ranks
    assert run.stderr.count("training has stopped after 2 steps") == run.stderr.count("Going on from stopped") == 1
    stopped, whole = (nct.load(folder / name / "model.safetensors") for name in ("stopped", "whole"))
    np.testing.assert_allclose(*(m.predict(distorted("H2O", 50)).matrix for m in (stopped, whole)), rtol=0, atol=1e-9)


def test_an_error_is_reported_once(two_ranks):
    run = two_ranks[1]
    assert run.returncode == 1
    assert run.stderr.count("error: ") == 2  # the signal, and the folder that is taken
    assert "Traceback" not in run.stderr


def test_a_killed_run_goes_on_by_the_same_command(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = command(data, f"{SMALL} {NETWORK} trainer.epochs=12", "null")
    process = subprocess.Popen([sys.executable, "-m", "ncenter_torch", *words], stderr=subprocess.DEVNULL)
    while not list(tmp_path.glob("outputs/model/checkpoints/last-*.ckpt")) and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert main(words) == 0
    assert main([*words[:-1], f"output_dir={tmp_path / 'whole'}"]) == 0
    assert len(sorted(tmp_path.glob("outputs/model/logs/*/metrics.csv"))[-1].read_text().splitlines()) <= 12
    killed, whole = (
        nct.load(tmp_path / name / "model.safetensors").predict(distorted("H2O", 50))
        for name in ("outputs/model", "whole")
    )
    np.testing.assert_allclose(killed.matrix, whole.matrix, rtol=0, atol=1e-9)
