import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from ncenter_torch import training
from ncenter_torch.cli.config.arguments import COMMANDS, CONFIGS, groups, parse
from ncenter_torch.cli.config.compose import compose_jobs
from ncenter_torch.cli.config.keys import leaves, rule_for
from ncenter_torch.settings import PLAIN

ROOT = Path(__file__).parents[3]


def jobs(*words):
    return compose_jobs(parse(words))


def experiment(folder, text, name="mine"):
    (folder / "experiment").mkdir(parents=True)
    (folder / f"experiment/{name}.yaml").write_text(text)
    return [f"+experiment={name}", "--config-dir", str(folder)]


@pytest.mark.parametrize("choice", [f"{group}={name}" for group, names in groups("train").items() for name in names])
def test_every_config_composes_into_valid_settings(choice):
    partners = {"features=geometry": ["model=shared"], "model=shared": ["features=geometry"]}
    (job,) = jobs("train", choice, *partners.get(choice, []))
    training.check_settings(**{group: job.settings[group] for group in ("features", "model", "target", "trainer")})


@pytest.mark.parametrize("command", COMMANDS)
def test_every_key_has_a_rule_and_is_in_the_help_and_the_manual(ncenter, command):
    defaults = yaml.safe_load((CONFIGS / f"{command}.yaml").read_text())
    if defaults.pop("defaults", None):
        defaults["data"] = yaml.safe_load((CONFIGS / "data/default.yaml").read_text())
    text, manual = ncenter(command, "--help"), (ROOT / "docs/commands.md").read_text()
    for key, default in leaves(defaults).items():
        assert re.search(rf"^  {key}(=\S+| \(required\)) +\w", text, re.MULTILINE), key
        assert f"`{key}`" in manual
        assert rule_for(key, None) is not PLAIN
        assert default == "???" or rule_for(key, default).accepts(default)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trian", "Did you mean train?"),
        ("train data.ntrain=3", "no key data.ntrain. Did you mean data.n_train?"),
        ("train +data.ntrain=3", "Did you mean data.n_train?"),
        ("train ++n_train=3", "Did you mean data.n_train?"),
        ("train +experimnt=water", "Did you mean experiment?"),
        ("train +experiment=watr", "Did you mean water?"),
        ("train target=lodwin", "Did you mean lowdin?"),
        ("train target=fock,saph", "--multirun"),
        ("train seed=1,2", "--multirun"),
        ("train data.n_train=many", "data.n_train is 'many', but must be a whole number"),
        ("train data.n_train=1.5", "must be a whole number"),
        ("train data.split=last", "must be random or ordered"),
        ("train +density.n_max=3", "Did you mean features.density.n_max?"),
        ("train features.density.cutoff=far", "features.density.cutoff is 'far', but must be a positive number"),
        ("train overwrite=yes", "must be true or false"),
        ("train learning_curve=25", "must be a list"),
        ("train learning_curve=[25", "cannot be read"),
        ("train data.sample=water", "data.sample.molecule"),
        ("train output_dir=${nowhere}", "nowhere"),
        ("train output_dir=", "must be a path"),
        ("train ~seed", "cannot be removed"),
        ("train water.xyz", "key=value"),
        ("train --n_train 3", "key=value"),
        ("train --config-dir absent", "absent is not a folder"),
        ("train -m seed=1,x", "seed is 'x'"),
        ("label structures=a.xyz", "needs output="),
        ("evaluate model=m data.path=null", "must be a path"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(ncenter, tmp_path, line, message):
    assert message in ncenter.fails(*line.split())
    assert len(ncenter.err.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_help_and_mistakes_load_nothing_heavy():
    script = """
import sys
from ncenter_torch.cli import main
assert main(["train", "--help"]) == 0 and "hydra" not in sys.modules
assert main(["train", "+experiment=water", "sead=1"]) == 1
assert not {"torch", "numpy", "pyscf", "lightning", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.parametrize("path", ["my data/a, b.xyz", "T=300 [1](2){3}.xyz", "Löwdin's 水.xyz", "007", "true", "a\\b"])
def test_a_path_is_taken_as_typed(path):
    (job,) = jobs("predict", f"model={path}", f"structures={path}", f'output="{path}"')
    assert [job.settings[key] for key in ("model", "structures", "output")] == [path] * 3


def test_cfg_shows_the_resolved_settings(ncenter):
    shown = ncenter("train", "--cfg", "job", "+experiment=ethanol", "output_dir=runs/${target.name}")
    assert yaml.safe_load(shown)["output_dir"] == "runs/saph"


def test_a_sweep_gives_each_combination_its_own_output():
    sweep = jobs("train", "-m", "target=fock,saph", "seed=range(2)", "output_dir=a,b")
    assert [(job.settings["target"]["name"], job.settings["seed"]) for job in sweep] == [
        ("fock", 0), ("fock", 1), ("saph", 0), ("saph", 1)
    ]  # fmt: skip
    assert sweep[3].settings["output_dir"] == "a,b/3_target=saph_seed=1"

    sweep = jobs("label", "-m", "structures=a.xyz", "basis=sto-3g,6-31g(d,p)", "output=out.h5")
    assert [job.settings["basis"] for job in sweep] == ["sto-3g", "6-31g(d,p)"]
    assert sweep[0].settings["output"] == "out_0_basis=sto-3g.h5"

    sweep = jobs("train", "-m", "seed=1,2", "output_dir=seed${seed}")
    assert [job.settings["output_dir"] for job in sweep] == ["seed1", "seed2"]


def test_a_users_experiment_builds_on_a_built_in_one(tmp_path):
    text = "# @package _global_\ndefaults: [water, {override /model: kernel}, _self_]\ndata: {n_train: 7}\n"
    (job,) = jobs("train", *experiment(tmp_path / "my, configs", text))
    assert (job.settings["data"]["n_train"], job.settings["data"]["sample"]["molecule"]) == (7, "water")
    assert (job.settings["model"]["name"], job.default_dir) == ("kernel", Path("outputs/mine"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("mine", "# @package _global_\ndata: {ntrain: 7}", "Did you mean data.n_train?"),
        ("mine", "# @package _global_\nmodel: {_target_: builtins.print}", "no key model._target_"),
        ("mine", "# @package _global_\nseed: {a: 1}", "seed is {'a': 1}"),
        ("mine", "# @package _global_\ndata: [", "cannot be read"),
        ("mine", "seed: 1", "@package _global_"),
        ("water", "# @package _global_\nseed: 1", "Rename it"),
    ],
)
def test_a_users_experiment_is_checked_too(ncenter, tmp_path, name, text, message):
    assert message in ncenter.fails("train", *experiment(tmp_path, text, name))


@pytest.mark.parametrize(
    ("word", "head"),
    [
        ("model.width=32", "shared"),
        ("model=shared features.correlations=false", "shared"),
        ("model.regulariser=1e-4", "network"),
        ("features.correlations=true", "network"),
        ("trainer=closed_form", "network"),
    ],
)
def test_qm7_network_keeps_its_earlier_head_for_the_keys_that_only_that_takes(word, head):
    (job,) = jobs("train", "+experiment=qm7_network", *word.split())
    assert job.settings["model"]["name"] == head


@pytest.mark.parametrize("words", ["+experiment=ethanol_network", "+experiment=crystal features=geometry"])
def test_another_part_drops_the_keys_that_an_experiment_has_for_its_own(words):
    (job,) = jobs("train", "model=shared", *words.split())
    training.check_settings(**{group: job.settings[group] for group in ("features", "model", "target", "trainer")})
