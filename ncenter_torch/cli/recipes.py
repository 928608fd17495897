"""A job's recipe, and the one for a dataset when the user has chosen none."""

import logging
from dataclasses import replace

from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.cli.config.compose import RECIPE_GROUPS, Job, compose_recipe
from ncenter_torch.cli.data import Source
from ncenter_torch.training.crystals import needed_pair_cutoff
from ncenter_torch.training.settings import Recipe

log = logging.getLogger(__name__)

NETWORK_FROM = 40
"""With fewer training structures than this, a network adds little to the closed form."""

PAIR_STEPS = 300_000
"""The network sees about this many pairs in all, which takes a few minutes on two cores."""

CRYSTAL_THEORY = Theory("gth-szv", "pbe")


def recipe_of(job: Job) -> Recipe:
    return Recipe.of(**{group: job.settings[group] for group in RECIPE_GROUPS})


def has_no_recipe(job: Job) -> bool:
    chosen = {key.partition(".")[0] for key in job.typed if not key.startswith("trainer.")}
    return not chosen.intersection([*RECIPE_GROUPS, "experiment", "init"])


def with_crystal_theory(job: Job, source: Source) -> Job:
    """Return the job with a level of theory for crystals, if it is to label some and the user has left that open."""
    if source.dataset is not None or not any(atoms.pbc.any() for atoms in source.structures):
        return job
    is_default = {"basis": source.theory.basis == Theory.basis, "method": source.theory.method == Theory.method}
    chosen = {
        key: getattr(CRYSTAL_THEORY, key) for key in is_default if is_default[key] and f"data.{key}" not in job.typed
    }
    return replace(job, settings=job.settings | {"data": job.settings["data"] | chosen}) if chosen else job


def with_organic_trainer(job: Job) -> Job:
    """Return the job with the trainer that made `organic`, if it fine-tunes that model and has chosen no other."""
    if job.settings["init"] != "organic" or job.typed & {"experiment", "trainer"}:
        return job
    typed = {key.split(".")[1] for key in job.typed if key.startswith("trainer.")}
    own = compose_recipe({"experiment": "organic"})["trainer"]
    chosen = {key: own[key] for key in ("epochs", "clip", "precision", "loss") if key not in typed}
    return replace(job, settings=job.settings | {"trainer": job.settings["trainer"] | chosen})


def with_recipe(job: Job, source: Source, training: list[int]) -> Job:
    """Return the job with the features, model, target and trainer that suit these training structures."""
    stored = source.dataset.target if source.dataset else "fock"
    choices = {"experiment": "network" if len(training) >= NETWORK_FROM else "integrals"}
    if not source.has_integrals:
        choices = {"features": "density", "model": "linear"}
    if crystals := source.crystals(training):
        choices = {"experiment": "crystal"}
    if stored not in ("fock", "lowdin"):
        choices["target"] = stored
    recipe = compose_recipe(choices)
    words = [f"{'+' * (group == 'experiment')}{group}={name}" for group, name in choices.items()]
    if choices.get("experiment") == "network" and "trainer.epochs" not in job.typed:
        pairs = sum(len(source.structures[index]) ** 2 / 2 for index in training)
        recipe["trainer"]["epochs"] = min(max(round(PAIR_STEPS / pairs), 2), 30)
        words.append(f"trainer.epochs={recipe['trainer']['epochs']}")
    if crystals and (labelled := source.labelled(crystals)[0]):
        cutoff = recipe["features"]["pair"]["cutoff"] = max(map(needed_pair_cutoff, labelled))
        words.append(f"features.pair.cutoff={cutoff:g}")
    for key in {key.split(".")[1] for key in job.typed if key.startswith("trainer.")}:
        recipe["trainer"][key] = job.settings["trainer"][key]
    log.info("No recipe was chosen, so this one is used: %s", " ".join(words))
    return replace(job, settings=job.settings | recipe)
