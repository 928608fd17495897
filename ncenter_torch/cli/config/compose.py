"""From a command line to checked settings.

Hydra composes the configs and reads the values. Its launcher is not used, so it makes no folders or logs,
and every run of a sweep is checked before the first one starts.
"""

import copy
import re
from collections.abc import Collection, Container, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ncenter_torch.cli.config import overrides
from ncenter_torch.cli.config.arguments import CONFIGS, Arguments, groups
from ncenter_torch.cli.config.imports import own_parts
from ncenter_torch.cli.config.keys import NAME, did_you_mean, leaves, rule_for
from ncenter_torch.errors import InputError

MODEL_GROUPS = ("features", "model", "target")
"""A saved model brings these along."""

RECIPE_GROUPS = (*MODEL_GROUPS, "trainer")


@dataclass(frozen=True)
class Job:
    """One run of a command."""

    settings: dict[str, Any]
    typed: frozenset[str]
    """The keys and groups that were set on the command line."""

    default_dir: Path
    """Where results go if output_dir is not set."""

    sweep: str
    """The values that tell this run from the others of a sweep."""


def compose_jobs(arguments: Arguments) -> list[Job]:
    """Return the job that the arguments describe, or with --multirun each of them."""
    try:
        jobs = list(_jobs(arguments))
    except (HydraException, OmegaConfBaseException, YAMLError, UnicodeError) as error:
        reason = re.split(r"\n\s*\n|\n\s*full_key|\nConfig search path", str(error))[0]
        raise InputError(f"the config cannot be read: {reason}") from None
    return jobs if len(jobs) == 1 else _with_distinct_outputs(jobs)


def compose_recipe(choices: dict[str, str]) -> dict[str, Any]:
    """Return the `RECIPE_GROUPS` that these choices of built-in configs give."""
    settings = _plain(_compose(Arguments("train", [], False, False, None), choices)[0], resolve=True)
    return {group: settings[group] for group in RECIPE_GROUPS}


def to_yaml(settings: dict[str, Any]) -> str:
    return OmegaConf.to_yaml(settings)


def _jobs(arguments: Arguments) -> Iterator[Job]:
    texts = dict(map(overrides.split, arguments.overrides))
    available = groups(arguments.command, arguments.config_dir)
    options = {
        group: _options(group, texts.pop(group), available[group], arguments) for group in available if group in texts
    }
    for choices in _combinations(options):
        composed, defaults = _compose(arguments, _as_in_release_1(choices, texts))
        for key in texts:
            _require_known(key, [*defaults, *available], arguments.command)
        values = {
            key: overrides.values(key, text, rule_for(key, defaults[key]), arguments.multirun)
            for key, text in texts.items()
        }
        for typed in _combinations(values):
            config = copy.deepcopy(composed)
            for key, value in typed.items():
                OmegaConf.update(config, key, value, merge=False)
            _match_baseline(config, typed | choices)
            swept = [key for key, each in (options | values).items() if len(each) > 1]
            name = choices.get("experiment", "evaluation" if arguments.command == "evaluate" else "model")
            yield Job(
                settings=_checked(config, defaults, arguments.command),
                typed=frozenset(typed | choices),
                default_dir=Path("outputs", name),
                sweep=" ".join(f"{key}={(choices | typed)[key]}" for key in swept),
            )


def _as_in_release_1(choices: dict[str, str], typed: Collection[str]) -> dict[str, str]:
    """`qm7_network` had another head then. A command that sets what only that head takes still gets it."""
    if choices.get("experiment") != "qm7_network" or choices.get("model") == "shared":
        return choices
    keys = {"model.frame", "model.regulariser", "model.folds", "model.whiten", "features.correlations"}
    groups = {("features", "density"), ("trainer", "closed_form")}
    if "model" in choices or keys.intersection(typed) or groups.intersection(choices.items()):
        return choices | {"experiment": "qm7_ridge_network"}
    return choices


def _match_baseline(config: DictConfig, typed: Container[str]) -> None:
    """Let an experiment's baseline of the coarse SCF follow other integrals that the command line has chosen."""
    chosen = ("features" in typed or "features.name" in typed) and "target.baseline" not in typed
    if chosen and OmegaConf.select(config, "target.baseline") == "coarse_scf":
        level = config.features.name
        config.target.baseline = level if level in ("coarse_scf", "gridless_scf") else "relaxed_guess"


def _combinations(values: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


def _options(group: str, text: str, available: list[str], arguments: Arguments) -> list[str]:
    chosen = overrides.values(group, text, NAME, arguments.multirun)
    for option in chosen:
        if option not in available:
            hint = " Add --multirun to run each." if "," in str(option) else did_you_mean(str(option), available)
            raise InputError(f"{group} is {option!r}, but must be one of {', '.join(available)}.{hint}")
        if available.count(option) > 1 and arguments.config_dir and not CONFIGS.samefile(arguments.config_dir):
            raise InputError(f"{arguments.config_dir}/{group}/{option}.yaml has a built-in config's name. Rename it.")
    return chosen


def _compose(arguments: Arguments, choices: dict[str, str]) -> tuple[DictConfig, dict[str, Any]]:
    """Return the config with these groups chosen, and the default of every key that it may have."""
    selection = [f"{'+' * (group == 'experiment')}{group}={_quoted(name)}" for group, name in choices.items()]
    for (group, name), defaults in own_parts().items():
        ConfigStore.instance().store(name, defaults, group)
    with hydra.initialize_config_dir(str(CONFIGS), job_name=arguments.command, version_base="1.3"):
        if arguments.config_dir is None:
            config = built_in = hydra.compose(arguments.command, selection)
        else:  # a user's own files may hold any key, so compare them with the built-in ones
            folder = _quoted(f"file://{arguments.config_dir.resolve()}")
            config = hydra.compose(arguments.command, [*selection, f"hydra.searchpath=[{folder}]"])
            named = [
                f"{group}={name}"
                for group, options in groups(arguments.command).items()
                if (name := OmegaConf.select(config, f"{group}.name")) in options
            ]
            built_in = hydra.compose(arguments.command, named)
            with open_dict(built_in):
                config = cast(DictConfig, OmegaConf.merge(built_in, config))
        replaced = choices.keys() & {"features", "model"}
        if replaced and "experiment" in choices and arguments.config_dir is None:
            alone = hydra.compose(arguments.command, [word for word in selection if not word.startswith("+")])
            for group in replaced:
                _keep_only(config[group], alone[group])
    return config, leaves(_plain(built_in, resolve=False))


def _keep_only(part: DictConfig, own_keys: DictConfig) -> None:
    """Drop the keys that an experiment has set for a part which the command line replaces."""
    with open_dict(part):
        for key in set(part) - set(own_keys):
            del part[key]


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "\\'") + "'"


def _plain(config: DictConfig, resolve: bool) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=resolve))


def _require_known(key: str, known: list[str], command: str) -> None:
    if key in known:
        return
    if inside := [other for other in known if other.startswith(f"{key}.")]:
        raise InputError(f"{key} holds several keys. Set them one by one: {', '.join(inside)}.")
    if key.startswith("experiment."):
        raise InputError("an experiment's file must start with the line `# @package _global_`.")
    hint = did_you_mean(key, known) or f" See `ncenter {command} --help`."
    raise InputError(f"`ncenter {command}` has no key {key}.{hint}")


def _checked(config: DictConfig, defaults: dict[str, Any], command: str) -> dict[str, Any]:
    settings = _plain(config, resolve=True)
    flat = leaves(settings, whole=defaults)
    if missing := [f"{key}=..." for key, value in flat.items() if value == "???"]:
        raise InputError(f"`ncenter {command}` needs {', '.join(missing)} (see `ncenter {command} --help`).")
    for key, value in flat.items():
        _require_known(key, list(defaults), command)
        rule_for(key, defaults[key]).check(key, value)
    return settings


def _with_distinct_outputs(jobs: list[Job]) -> list[Job]:
    """Name each run's output after its values, unless an interpolation has already told them apart."""
    key = "output" if "output" in jobs[0].settings else "output_dir"
    outputs = {job.settings[key] for job in jobs}
    if len(outputs) == len(jobs) and None not in outputs:
        return jobs
    distinct = []
    for number, job in enumerate(jobs):
        name = f"{number}_" + re.sub(r"[^\w.=+-]+", "_", job.sweep)[:100]
        output = job.settings[key]
        if key == "output":
            output = str(Path(output).with_stem(f"{Path(output).stem}_{name}"))
        elif output is not None:
            output = str(Path(output, name))
        distinct.append(Job(job.settings | {key: output}, job.typed, job.default_dir / name, job.sweep))
    return distinct
