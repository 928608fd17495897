"""CSV tables with one row for each structure."""

import csv
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Debye, Hartree

from ncenter_torch.chemistry.results.electronic_structure import HAMILTONIANS, ElectronicStructure
from ncenter_torch.chemistry.state import charge_of, spin_of
from ncenter_torch.data.storage.layout import CUSTOM_BASIS
from ncenter_torch.data.structures.smiles import ROUGH, WHY_ROUGH
from ncenter_torch.errors import InputError
from ncenter_torch.files import atomic

Row = dict[str, Any]


def write_table(path: Path, rows: Iterable[Row], overwrite: bool) -> None:
    """Write rows that all have the same keys, as they come. None becomes an empty cell."""
    with atomic(path, overwrite) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        for number, row in enumerate(rows):
            if number == 0:
                writer.writerow(row)
            writer.writerow(f"{value:.7g}" if isinstance(value, float) else value for value in row.values())


def structure_columns(index: int, atoms: Atoms) -> Row:
    return {
        "index": index,
        "name": _as_text(str(atoms.info.get("name", ""))),
        "formula": atoms.get_chemical_formula(),
        "charge": charge_of(atoms),
        "spin": spin_of(atoms),
    }


def error_columns(target: str, error: float | None, novelty: float | None) -> Row:
    key, unit = ("error_mev", 1000 * Hartree) if target in HAMILTONIANS else ("error", 1.0)
    return {key: None if error is None else unit * error, "novelty": novelty}


def prediction_row(index: int, prediction: ElectronicStructure) -> Row:
    """Return what this kind of matrix determines."""
    row = structure_columns(index, prediction.atoms)
    if prediction.target in HAMILTONIANS:
        row |= _frontier_columns(prediction)
    if prediction.target in ("fock", "lowdin", "density") and prediction.theory.basis != CUSTOM_BASIS:
        dipole = prediction.dipole / Debye
        row |= {f"dipole_{axis}_debye": value for axis, value in zip("xyz", dipole, strict=True)}
        row["dipole_debye"] = np.linalg.norm(dipole)
    row |= error_columns(prediction.target, prediction.error, prediction.novelty)
    row["doubt"] = prediction.doubt or (WHY_ROUGH if prediction.atoms.info.get(ROUGH) else None)
    if "gap_ev" in row:
        errors = row["homo_error_ev"], row["lumo_error_ev"]
        row["gap_error_ev"] = None if None in errors else np.hypot(*errors)
    if "dipole_debye" in row:
        row["dipole_error_debye"] = None if prediction.dipole_error is None else prediction.dipole_error / Debye
    return row | {"refused": None}


def refused_row(index: int, atoms: Atoms, cause: str) -> Row:
    """Take the structure or its stand-in."""
    known = structure_columns(index, atoms)
    return known | ({} if len(atoms) else {"charge": None, "spin": None}) | {"refused": _as_text(cause)}


def _frontier_columns(prediction: ElectronicStructure) -> Row:
    row: Row = dict.fromkeys(["homo_ev", "lumo_ev", "gap_ev", "homo_error_ev", "lumo_error_ev"])
    errors = None
    with suppress(InputError):  # its electrons are not known
        errors = prediction.level_errors
    for name in ("homo", "lumo", "gap"):
        with suppress(InputError):  # all levels are full, or all are empty
            level = getattr(prediction, name)
            row[f"{name}_ev"] = Hartree * level
            if errors is not None and name != "gap":
                row[f"{name}_error_ev"] = Hartree * errors[prediction.orbital_energies == level].max()
    return row


def _as_text(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula, also one that splits cells at semicolons."""
    parts = " ".join(name.split()).split(";")
    return ";".join("'" * part.lstrip(' "').startswith(("=", "+", "-", "@")) + part for part in parts)
