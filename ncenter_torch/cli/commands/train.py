"""`ncenter train`: split, label, fit, save and test."""

import logging
from dataclasses import asdict, replace
from pathlib import Path
from time import perf_counter
from typing import Any

from ncenter_torch import training
from ncenter_torch.cli.commands import benzene, properties
from ncenter_torch.cli.config.compose import MODEL_GROUPS, RECIPE_GROUPS, Job, to_yaml
from ncenter_torch.cli.data import Source, describe, require_coverage, training_source
from ncenter_torch.cli.distributed import first_then_others, shared_folder
from ncenter_torch.cli.outputs import MODEL_FILE, model_file, write_text
from ncenter_torch.cli.recipes import has_no_recipe, recipe_of, with_crystal_theory, with_organic_trainer, with_recipe
from ncenter_torch.cli.reports import terminal
from ncenter_torch.cli.reports.report import REPORT_FILES, assess, write_report
from ncenter_torch.data.dataset import Dataset
from ncenter_torch.data.labelling.calculations import INTEGRALS
from ncenter_torch.data.labelling.integrals import require_room_for
from ncenter_torch.data.labelling.labels import checked_basis
from ncenter_torch.errors import InputError, about
from ncenter_torch.evaluation.metrics import Evaluation, merge
from ncenter_torch.models.baselines import BASELINES
from ncenter_torch.models.file import load, save
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.training import ranks
from ncenter_torch.training.crystals import check_recipe
from ncenter_torch.training.functionals import kept_kinds
from ncenter_torch.training.settings import Recipe

log = logging.getLogger(__name__)


def check(job: Job) -> None:
    """Refuse a bad recipe, for every run of a sweep before the first one starts."""
    recipe_of(job)


def run(job: Job) -> None:
    if job.settings["demonstration"] == "benzene":
        benzene.run(job)
    elif job.settings["target"]["name"] == "property":
        properties.train(job)
    elif job.settings["data"]["values"] is not None:
        raise InputError("data.values holds a property of atoms, pairs or triples, which takes target=property.")
    else:
        _train_matrix(job)


def _train_matrix(job: Job) -> None:
    if init := _initial_model(job):
        job = with_organic_trainer(replace(job, settings=job.settings | init.recipe))
    with shared_folder(job, (MODEL_FILE, "config.yaml", *REPORT_FILES)) as (folder, device):
        start = perf_counter()
        job, train, test, sizes = first_then_others(lambda: _prepare(job, init))
        settings = job.settings
        recipe = {"init": init, "trainer": settings["trainer"]} if init else {g: settings[g] for g in RECIPE_GROUPS}
        seconds = {"data": perf_counter() - start, "training": 0.0, "testing": 0.0}

        curve, evaluation, start = [], None, perf_counter()
        for size, model in training.learning_curve(train, sizes, **recipe, seed=settings["seed"], output_dir=folder):
            seconds["training"] += perf_counter() - start
            if size == sizes[-1] and ranks.own() == 0:
                _save(model, job, train, test, folder)
            if test:
                start = perf_counter()
                evaluation = _assess_together(model.to(device), test)
                seconds["testing"] += perf_counter() - start
                curve.append({"n_train": size, **evaluation.metrics()})
            start = perf_counter()

        if ranks.own():
            return
        metrics: dict[str, Any] = {
            "target": model.target,
            "n_train": len(train),
            "n_test": len(test),
            "seconds": {step: round(time, 2) for step, time in seconds.items()},
            "test": evaluation.metrics() if evaluation else None,
        }
        if settings["learning_curve"]:
            metrics["learning_curve"] = curve
        write_report(folder, metrics, evaluation)

    if not recipe_of(job).trainer.for_model(model).uses_gradients:
        for key in sorted(job.typed & {"trainer.epochs", "trainer.max_minutes", "trainer.learning_rate"}):
            log.warning("%s has no effect, because this fit is in closed form. See trainer=finetune.", key)
    title = f"{model.target} at {describe(train.theory)}: trained on {len(train)}, tested on {len(test)}"
    terminal.show_metrics(metrics, title)
    print(f"The model and its results are in {folder}")


def _assess_together(model: MatrixModel, test: Dataset) -> Evaluation:
    own = test.subset(ranks.share(range(len(test))))
    with ranks.together():
        part = assess(model, own) if own else None
    return merge(filter(None, ranks.gather(part)))


def _initial_model(job: Job) -> MatrixModel | None:
    if job.settings["init"] is None:
        return None
    for key in sorted(job.typed):
        if key.partition(".")[0] in MODEL_GROUPS:
            raise InputError(f"a model that is fine-tuned keeps its features, model and target, so leave {key} out.")
    model = load(model_file(job.settings["init"]))
    if not isinstance(model, MatrixModel):
        raise InputError(f"{job.settings['init']} predicts a property, but only models of matrices can be fine-tuned.")
    return model


def _prepare(job: Job, init: MatrixModel | None) -> tuple[Job, Dataset, Dataset, list[int]]:
    """Return the job with its recipe, the training set, the test set and the training sizes to fit."""
    data, sizes = dict(job.settings["data"]), job.settings["learning_curve"] or []
    if sizes:
        if "data.n_train" not in job.typed or data["n_train"] is None:
            data["n_train"] = max(sizes)
        if max(sizes) > data["n_train"]:
            raise InputError(f"learning_curve goes up to {max(sizes)}, but data.n_train is {data['n_train']}.")

    if init:
        data |= {key: value for key, value in asdict(init.theory).items() if f"data.{key}" not in job.typed}
    source = training_source(data, job.typed)
    if not init and (for_crystals := with_crystal_theory(job, source)) is not job:
        return _prepare(for_crystals, init)
    for_training, for_testing = source.split(data, data["n_train"])
    smallest = for_training[: min(sizes, default=None)]
    if has_no_recipe(job):
        job = with_recipe(job, source, for_training)
    has_crystals, chosen = bool(source.crystals(for_training)), job.typed & {"target", "target.name", "init"}
    if has_crystals and not chosen and job.settings["target"]["name"] == "lowdin":  # the default, which they lack
        job = replace(job, settings=job.settings | {"target": job.settings["target"] | {"name": "fock"}})
    recipe = recipe_of(job)
    if has_crystals:
        check_recipe(recipe)
    known = kept_kinds(init, source.theory, (source.structures[index] for index in smallest)) if init else []
    require_coverage(source, smallest, for_testing, recipe.features.reach(), known, recipe.head.serves_any_pair)
    _require_room(recipe, source, [*for_training, *for_testing])

    train, test = source.labelled(for_training, for_testing)
    if not train:
        raise InputError("none of the training structures converged.")
    if not test:
        if sizes:
            raise InputError("a learning curve needs test structures, but none is left.")
        if data["n_test"] != 0:
            log.warning("no structure is left to test on.")
    return job, train, test, sorted({size for size in sizes if size < len(train)} | {len(train)})


def _require_room(recipe: Recipe, source: Source, indices: list[int]) -> None:
    """Refuse the largest structure before hours go into labels, if its integrals will not fit."""
    calculations = set(filter(None, (INTEGRALS.get(recipe.features.level or ""), BASELINES[recipe.baseline])))
    if source.dataset or not calculations:
        return
    index = max(indices, key=lambda index: int(source.structures[index].numbers.sum()))
    basis = checked_basis({index: source.structures[index]}, source.theory, source.name)
    with about(f"structure {index} of {source.name}"):
        for calculation in calculations:
            require_room_for(calculation, source.structures[index], source.theory, basis)


def _save(model: MatrixModel, job: Job, train: Dataset, test: Dataset, folder: Path) -> None:
    """Write the model, and the settings with the sizes and the level of theory that were in fact used."""
    save(model, folder / MODEL_FILE, job.settings["overwrite"])
    for name in REPORT_FILES:  # they describe the model that has just been replaced
        (folder / name).unlink(missing_ok=True)
    data = job.settings["data"] | asdict(train.theory) | {"n_train": len(train), "n_test": len(test)}
    write_text(folder / "config.yaml", to_yaml(job.settings | {"data": data, "output_dir": str(folder)}))
