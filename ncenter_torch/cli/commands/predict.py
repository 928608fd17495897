"""`ncenter predict`: structures in; a report, a table, orbitals for a viewer or a dataset of matrices out."""

import logging
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path
from typing import Any

from ase import Atoms

from ncenter_torch.chemistry.checks import require_molecule
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.state import charge_of, spin_of
from ncenter_torch.cli.commands.properties import write_predictions
from ncenter_torch.cli.config.compose import Job
from ncenter_torch.cli.config.keys import ORBITAL
from ncenter_torch.cli.outputs import model_file, output_file, write_figure
from ncenter_torch.cli.reports.bands import band_figure, plot_files
from ncenter_torch.cli.reports.molecules import show_molecule, show_molecules
from ncenter_torch.cli.reports.report import brings_overlaps, predictions_for, predictions_or_refusals
from ncenter_torch.cli.reports.tables import Row, prediction_row, refused_row, write_table
from ncenter_torch.data.dataset import write
from ncenter_torch.data.formats.export import write_deeph
from ncenter_torch.data.storage.layout import is_dataset
from ncenter_torch.data.structures.reading import given_structures
from ncenter_torch.errors import InputError, about
from ncenter_torch.files import refuse_existing
from ncenter_torch.models.file import load
from ncenter_torch.models.matrix import MatrixModel

log = logging.getLogger(__name__)

_FOR_VIEWERS = ".molden", ".cube", ".cub"
_OF_TEXT = ".xyz", ".extxyz", ".sdf", ".pdb", ".txt", ".tsv", ".json", ".gz"

Settings = dict[str, Any]


def run(job: Job) -> None:
    settings = job.settings
    if settings["output"] is None and settings["format"] == "deeph":
        raise InputError("format=deeph needs output=FOLDER.")
    output = None if settings["output"] is None else output_file(job)
    kind = "deeph" if settings["format"] == "deeph" else output.suffix.lower() if output else "screen"
    if "orbital" in job.typed and kind not in _FOR_VIEWERS[1:]:
        raise InputError("orbital chooses what a cube file shows, so it needs an output that ends in .cube.")
    if output and output.is_file() and not is_dataset(output) and _is_same(output, settings["structures"]):
        raise InputError(f"{output} holds the structures, so the output needs another name.")
    if kind in _OF_TEXT:
        log.warning("%s will be a dataset file, which is HDF5. For a table, let the name end in .csv.", output)
    model = load(model_file(settings["model"]))
    by_row = kind in ("screen", ".csv") and model.target != "property"
    source, structures = given_structures(settings["structures"], settings["smiles"], model.theory, tolerant=by_row)
    names = [f"structure {index} of {source}" for index in range(len(structures))]

    if model.target == "property":
        if output is None or kind != ".npz":
            raise InputError(f"this model predicts arrays, so output must end in .npz, unlike {output}.")
        write_predictions(output, model.predict(structures, names), settings["overwrite"])
        print(f"Wrote {len(structures)} predicted arrays to {output}")
    elif output is None or kind == ".csv":
        _report(settings, _outcomes(settings, model, source, structures, names), structures, output)
    else:
        model.check(structures, names)  # so that the last structure cannot undo hours of work
        predicted = predictions_for(model, source, structures, names, settings["overlap"])
        if kind in _FOR_VIEWERS:
            _write_for_viewers(settings, predicted, model, structures, names, output)
        else:
            _write_matrices(settings, predicted, model, structures, output)


def _is_same(file: Path, other: str | None) -> bool:
    return other is not None and (path := Path(other).expanduser()).exists() and file.samefile(path)


def _outcomes(
    settings: Settings, model: MatrixModel, source: str, structures: list[Atoms], names: list[str]
) -> Iterator[ElectronicStructure | InputError]:
    if brings_overlaps(source, settings["overlap"]):
        _require_molecules(structures, names, "tables of levels and dipoles")
        return predictions_for(model, source, structures, names, "given")
    return predictions_or_refusals(model, structures, names)


def _report(
    settings: Settings,
    outcomes: Iterator[ElectronicStructure | InputError],
    structures: list[Atoms],
    output: Path | None,
) -> None:
    """Print or write what is known of each molecule. One that is refused costs only its own row."""
    rows: list[Row] = []
    for index, outcome in enumerate(outcomes):
        if not isinstance(outcome, InputError):
            if output is None and len(structures) == 1:
                return show_molecule(outcome)
            rows.append(prediction_row(index, outcome))
        elif len(structures) == 1:
            raise outcome
        else:
            log.warning("%s", outcome)
            rows.append(refused_row(index, structures[index], str(outcome)))
    if (n_refused := sum(bool(row["refused"]) for row in rows)) == len(rows):
        raise InputError(f"all {len(rows)} structures were refused. The first is {rows[0]['refused']}")
    if output is None:
        return show_molecules(rows)
    empty = dict.fromkeys(next(row for row in rows if not row["refused"]))
    write_table(output, (empty | row for row in rows), settings["overwrite"])
    print(f"Wrote a table of {len(rows)} structures to {output}" + f", {n_refused} of them refused" * bool(n_refused))
    return None


def _write_for_viewers(
    settings: Settings,
    predicted: Iterator[ElectronicStructure],
    model: MatrixModel,
    structures: list[Atoms],
    names: list[str],
    output: Path,
) -> None:
    _require_molecules(structures, names, "Molden and cube files")
    paths = [output.with_stem(f"{output.stem}-{index}") for index in range(len(names))] if len(names) > 1 else [output]
    is_molden, orbital = output.suffix.lower() == ".molden", settings["orbital"].lower()
    for path, name, atoms in zip(paths, names, structures, strict=True):
        refuse_existing(path, settings["overwrite"])
        if not is_molden and orbital != "density":
            n_spins, n_orbitals = 2 if spin_of(atoms) else 1, sum(map(model.basis.size, atoms.numbers.tolist()))
            n_electrons = model.basis.n_electrons(atoms.numbers, charge_of(atoms))
            with about(name):
                _place_of(orbital, n_electrons * n_spins // 2, n_spins * n_orbitals)
    for path, name, prediction in zip(paths, names, predicted, strict=True):
        with about(name):
            if is_molden:
                prediction.write_molden(path, settings["overwrite"])
            else:
                prediction.write_cube(path, _orbital(prediction, orbital), overwrite=settings["overwrite"])
        print(f"Wrote {path}")


def _orbital(prediction: ElectronicStructure, chosen: str) -> Any:
    """Return what `write_cube` takes for a name such as homo-1."""
    if chosen == "density":
        return None
    levels = prediction.orbital_energies
    place = _place_of(chosen, int((prediction.occupations > 0).sum()), levels.size)
    return place if levels.ndim == 1 else divmod(int(levels.argsort(axis=None)[place]), levels.shape[1])


def _place_of(chosen: str, n_occupied: int, n_levels: int) -> int:
    """An open shell's levels count over both spins."""
    if (name := ORBITAL.fullmatch(chosen)) and name["frontier"]:
        place = n_occupied - (name["frontier"] == "homo") + int(name["steps"] or 0)
    else:
        place = int(chosen)
    if not 0 <= place < n_levels:
        raise InputError(f"orbital={chosen} would be level {place}, but they are numbered from 0 to {n_levels - 1}.")
    return place


def _write_matrices(
    settings: Settings,
    predicted: Iterator[ElectronicStructure],
    model: MatrixModel,
    structures: list[Atoms],
    output: Path,
) -> None:
    files, plotted = plot_files(output, model, structures), dict[int, ElectronicStructure]()

    def kept(index: int, prediction: ElectronicStructure) -> ElectronicStructure:
        return plotted.setdefault(index, prediction) if index in files else prediction

    for path in files.values():
        refuse_existing(path, settings["overwrite"])
    if settings["format"] == "deeph":
        write_deeph(output, starmap(kept, enumerate(predicted)))
    else:
        write(output, starmap(kept, enumerate(predicted)), settings["overwrite"])
    print(f"Wrote {len(structures)} predicted {model.target} matrices to {output}")
    for index, path in files.items():
        write_figure(path, band_figure(plotted[index]))
        print(f"Plotted the bands of structure {index} in {path}")


def _require_molecules(structures: list[Atoms], names: list[str], subject: str) -> None:
    for name, atoms in zip(names, structures, strict=True):
        with about(name):
            require_molecule(atoms, subject)
