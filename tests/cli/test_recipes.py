"""The ways into `train` other than a plain fit of a matrix."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
import yaml

import ncenter_torch as nct
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.cli.config.arguments import parse
from ncenter_torch.cli.config.compose import compose_jobs
from ncenter_torch.cli.data import Source
from ncenter_torch.cli.recipes import recipe_of, with_organic_trainer, with_recipe
from ncenter_torch.training import check_settings


def metrics_in(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_with_no_recipe_a_few_structures_get_the_closed_form_on_integrals(ncenter, dataset):
    ncenter("train", f"data.path={dataset}", "data.n_train=4", "data.n_test=0", "output_dir=run")
    assert "this one is used: +experiment=integrals" in ncenter.err
    assert yaml.safe_load(Path("run/config.yaml").read_text())["features"]["name"] == "coarse_scf"


@pytest.mark.parametrize(
    ("words", "baseline"),
    [
        ([], "coarse_scf"),
        (["features=gridless_scf"], "gridless_scf"),
        (["features=guess_fock"], "relaxed_guess"),
        (["features=density", "target.baseline=coarse_scf"], "coarse_scf"),
    ],
)
def test_the_baseline_follows_the_features_unless_it_is_chosen(words, baseline):
    (job,) = compose_jobs(parse(["train", "+experiment=network", *words]))
    assert job.settings["target"]["baseline"] == baseline


def test_too_large_a_molecule_is_refused_before_it_is_labelled(ncenter):
    ase.io.write("large.xyz", ase.Atoms("He1100", 2.5 * np.indices((10, 10, 11)).reshape(3, -1).T))
    message = ncenter.fails("train", "data.path=large.xyz", "data.n_test=0", "output_dir=run")
    assert "structure 0 of large.xyz" in message and "5500 orbitals" in message and " GB" in message


def test_with_no_recipe_many_structures_get_the_network(xyz):
    (job,) = compose_jobs(parse(["train"]))
    settings = with_recipe(job, Source("a", [ase.io.read(xyz)] * 40, Theory()), list(range(40))).settings
    assert (settings["model"]["name"], settings["trainer"]["epochs"]) == ("network", 30)


@pytest.mark.parametrize(
    ("word", "name"),
    [("model=kernel", "closed_form"), ("model=network", "finetune"), ("trainer.loss.gap=1", "finetune")],
)
def test_the_automatic_trainer_follows_the_head_and_the_loss(word, name):
    (job,) = compose_jobs(parse(["train", word]))
    assert recipe_of(job).trainer.for_model(check_settings(model=job.settings["model"])).name == name


def test_init_goes_on_from_a_saved_model(ncenter, model, dataset):
    line = ["train", f"init={model}", f"data.path={dataset}", "data.split=ordered", "data.n_train=4", "data.n_test=3"]
    ncenter(*line, "output_dir=run")
    assert nct.load("run/model.safetensors").recipe == nct.load(model).recipe
    assert metrics_in("run")["test"]["rmse_full_mev"] < 1.5 * metrics_in(model.parent)["test"]["rmse_full_mev"]
    assert "leave target out" in ncenter.fails(*line, "target=fock")


@pytest.mark.parametrize(
    ("words", "expected"), [([], (20, 2.0)), (["trainer.epochs=3"], (3, 2.0)), (["trainer=finetune"], (50, 0.0))]
)
def test_the_pretrained_model_is_fine_tuned_as_it_was_trained_unless_told_otherwise(words, expected):
    (job,) = compose_jobs(parse(["train", "init=organic", *words]))
    trainer = with_organic_trainer(job).settings["trainer"]
    assert (trainer["epochs"], trainer["loss"]["density"]) == expected


def test_a_property_is_trained_evaluated_and_predicted(ncenter, xyz, small):
    values = np.array([np.exp(-atoms.get_all_distances()) for atoms in ase.io.read(xyz, ":")])
    np.save("values.npy", values)
    data = [f"data.path={xyz}", "data.values=values.npy", "data.n_test=3"]
    assert "takes target=property" in ncenter.fails("train", *data)
    ncenter("train", "target=property", *data, "output_dir=run", *small)
    ncenter("evaluate", "model=run", *data, "output_dir=again")
    assert metrics_in("again")["test"] == pytest.approx(metrics_in("run")["test"])
    ncenter("predict", "model=run", f"structures={xyz}", "output=out.npz")
    np.testing.assert_allclose(np.load("out.npz")["arr_7"], values[7], atol=0.01)


def test_samples_can_be_put_in_a_field(ncenter, small):
    sample = ["data.sample.n=2", "data.sample.field=[0,0,0.02]", "data.basis=sto-3g", "data.n_test=0"]
    ncenter("train", "+experiment=water_fixed_field", *sample, "output_dir=run", *small)
    assert nct.load("run/model.safetensors").fields == [[0, 0, 0.02]]


def test_the_benzene_demonstration_finds_ten_pairs_and_ten_single_levels(ncenter):
    ncenter("train", "+experiment=benzene", "output_dir=run", "features.density.n_max=3")
    assert metrics_in("run")["degeneracies"]["benzene, turned"] == {"1": 10, "2": 10}
    assert "data.n_train has no use" in ncenter.fails("train", "+experiment=benzene", "data.n_train=3")
