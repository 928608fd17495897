"""`ncenter train`: split, label, fit, save and test."""

import logging
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from time import perf_counter
from typing import Any

from ncenter_torch import training
from ncenter_torch.cli import benzene, properties, terminal
from ncenter_torch.cli.config import Job, to_yaml
from ncenter_torch.cli.data import describe, require_coverage, training_source
from ncenter_torch.cli.outputs import MODEL_FILE, output_folder, write_text
from ncenter_torch.cli.report import REPORT_FILES, assess, write_report
from ncenter_torch.data.dataset import Dataset
from ncenter_torch.data.splits import split
from ncenter_torch.errors import InputError, about
from ncenter_torch.models.file import save
from ncenter_torch.models.matrix import MatrixModel

log = logging.getLogger(__name__)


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
    settings = job.settings
    recipe = {group: settings[group] for group in ("features", "model", "target", "trainer")}
    pair_cutoff = training.check_settings(**recipe).features.pair_cutoff
    with output_folder(job, (MODEL_FILE, "config.yaml", *REPORT_FILES)) as folder:
        start = perf_counter()
        train, test, sizes = _prepare(job, pair_cutoff)
        seconds = {"data": perf_counter() - start, "training": 0.0, "testing": 0.0}

        curve, evaluation, start = [], None, perf_counter()
        for size, model in _fits(train, sizes, recipe | {"seed": settings["seed"], "output_dir": folder}):
            seconds["training"] += perf_counter() - start
            if size == sizes[-1]:
                _save(model, job, train, test, folder)
            if test:
                start = perf_counter()
                evaluation = assess(model, test)
                seconds["testing"] += perf_counter() - start
                curve.append({"n_train": size, **evaluation.metrics()})
            start = perf_counter()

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

    title = f"{model.target} at {describe(train.theory)}: trained on {len(train)}, tested on {len(test)}"
    terminal.show_metrics(metrics, title)
    print(f"The model and its results are in {folder}")


def _prepare(job: Job, pair_cutoff: float) -> tuple[Dataset, Dataset, list[int]]:
    """Return the training set, the test set and the training sizes to fit."""
    data, sizes = dict(job.settings["data"]), job.settings["learning_curve"] or []
    if sizes:
        if "data.n_train" not in job.typed or data["n_train"] is None:
            data["n_train"] = max(sizes)
        if max(sizes) > data["n_train"]:
            raise InputError(f"learning_curve goes up to {max(sizes)}, but data.n_train is {data['n_train']}.")

    source = training_source(data, job.typed)
    with about(source.name):
        for_training, for_testing = split(
            len(source.structures), data["n_train"], data["n_test"], data["split"], data["seed"]
        )
    smallest = for_training[: min(sizes, default=None)]
    require_coverage(source, smallest, for_testing, pair_cutoff)

    train, test = source.labelled(for_training, for_testing)
    if not train:
        raise InputError("none of the training structures converged.")
    if not test:
        if sizes:
            raise InputError("a learning curve needs test structures, but none is left.")
        if data["n_test"] != 0:
            log.warning("no structure is left to test on.")
    return train, test, sorted({size for size in sizes if size < len(train)} | {len(train)})


def _fits(train: Dataset, sizes: list[int], recipe: dict[str, Any]) -> Iterator[tuple[int, MatrixModel]]:
    if len(sizes) > 1:
        yield from training.learning_curve(train, sizes, **recipe)
    else:
        yield len(train), training.train(train, **recipe)


def _save(model: MatrixModel, job: Job, train: Dataset, test: Dataset, folder: Path) -> None:
    """Write the model, and the settings with the sizes and the level of theory that were in fact used."""
    save(model, folder / MODEL_FILE, job.settings["overwrite"])
    for name in REPORT_FILES:  # they describe the model that has just been replaced
        (folder / name).unlink(missing_ok=True)
    data = job.settings["data"] | asdict(train.theory) | {"n_train": len(train), "n_test": len(test)}
    write_text(folder / "config.yaml", to_yaml(job.settings | {"data": data, "output_dir": str(folder)}))
