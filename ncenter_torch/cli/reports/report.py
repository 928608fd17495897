"""Testing a model, and the files that record how it did."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ase import Atoms

from ncenter_torch.chemistry.allotment import available_cores
from ncenter_torch.chemistry.checks import require_molecule
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.cli.outputs import write_figure, write_text
from ncenter_torch.cli.reports import plots
from ncenter_torch.data.convert.overlaps import read_overlaps
from ncenter_torch.data.dataset import Dataset
from ncenter_torch.data.formats import deeph
from ncenter_torch.data.labelling.calculations import INTEGRALS
from ncenter_torch.data.structures.refusals import cause_of_refusal
from ncenter_torch.errors import InputError, about
from ncenter_torch.evaluation.metrics import Evaluation, evaluate
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.training.progress import track

REPORT_FILES = ("metrics.json", "parity.png", "error_by_level.png", "block_errors.png", "learning_curve.png")
_CHUNK, _ATOMS = 256, 10_000
_SLOW_FROM = 15  # atoms
_FOR_EACH_WORKER = INTEGRALS["coarse_scf"].min_parallel


def predictions(model: MatrixModel, structures: Sequence[Atoms], names: Sequence[str]) -> Iterator[ElectronicStructure]:
    """Predict a few structures at a time, so that memory does not grow with their number."""
    for chunk in track(_chunks(model, structures), "Predicting"):
        yield from model.predict(list(structures[chunk]), names=list(names[chunk]))


def predictions_or_refusals(
    model: MatrixModel, structures: Sequence[Atoms], names: Sequence[str]
) -> Iterator[ElectronicStructure | InputError]:
    """The same for molecules, with an error in the place of each one that is refused."""

    def outcomes(own: Sequence[Atoms], called: Sequence[str]) -> Sequence[ElectronicStructure | InputError]:
        try:
            for atoms, name in zip(own, called, strict=True):
                with about(name):
                    if cause := cause_of_refusal(atoms):
                        raise InputError(cause)
                    require_molecule(atoms, "tables of levels and dipoles")
            return model.predict(list(own), names=list(called))
        except InputError as error:
            if len(own) == 1:
                return [error]
        half = len(own) // 2  # nearly all refusals come before any work is done
        return [*outcomes(own[:half], called[:half]), *outcomes(own[half:], called[half:])]

    for chunk in track(_chunks(model, structures), "Predicting"):
        yield from outcomes(structures[chunk], names[chunk])


def _chunks(model: MatrixModel, structures: Sequence[Atoms]) -> list[slice]:
    """Integrals take seconds, so their chunks are just large enough to keep workers busy, or else single structures."""
    largest = max([1, *map(len, structures)])
    step = max(1, min(_CHUNK, _ATOMS // largest))
    if model.needs_integrals and len(structures) < _FOR_EACH_WORKER:
        step = 1
    elif model.needs_integrals and largest > _SLOW_FROM:
        step = min(step, _FOR_EACH_WORKER * available_cores())
    return [slice(start, start + step) for start in range(0, len(structures), step)]


def predictions_for(
    model: MatrixModel, source: str, structures: Sequence[Atoms], names: Sequence[str], overlap: str
) -> Iterator[ElectronicStructure]:
    """The same for all structures of a source, with any overlaps that it brings."""
    if not brings_overlaps(source, overlap):
        return predictions(model, structures, names)
    return map(model.predict_from, read_overlaps(source, model.basis, model.theory), track(names, "Predicting"))


def brings_overlaps(source: str, overlap: str) -> bool:
    """DeepH folders do, unless the key `overlap` says otherwise."""
    return overlap == "given" and bool(deeph.folders_in(Path(source).expanduser()))


def assess(model: MatrixModel, dataset: Dataset) -> Evaluation:
    """Compare the model's predictions with every entry of the dataset."""
    names = [dataset.name(index) for index in range(len(dataset))]

    def references() -> Iterator[ElectronicStructure]:
        for index, name in enumerate(names):
            entry = dataset[index]
            with about(name):
                entry = entry.to(model.target)
            yield entry

    return evaluate(zip(predictions(model, dataset.structures(), names), references(), strict=True))


def write_report(folder: Path, metrics: dict[str, Any], evaluation: Evaluation | None) -> None:
    """Write metrics.json and the plots, and remove any plot of an earlier run that has no successor."""
    write_text(folder / "metrics.json", json.dumps(metrics, indent=2, allow_nan=False) + "\n")
    if evaluation is None:
        return
    unit = "meV" if evaluation.levels else ""
    figures = {"block_errors.png": plots.block_errors(evaluation.block_rmse(), unit)}
    if evaluation.levels:
        figures["parity.png"] = plots.parity(evaluation.levels)
        figures["error_by_level.png"] = plots.error_by_level(evaluation.levels)
    if "learning_curve" in metrics:
        figures["learning_curve.png"] = plots.learning_curve(metrics["learning_curve"])
    for name in REPORT_FILES:
        if name in figures:
            write_figure(folder / name, figures[name])
        elif name.endswith(".png"):
            (folder / name).unlink(missing_ok=True)
