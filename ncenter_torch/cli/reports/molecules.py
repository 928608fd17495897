"""What `ncenter predict` prints of molecules if it has no output."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from ase.units import Debye, Hartree
from rich.table import Table
from rich.text import Text

from ncenter_torch.chemistry.results.electronic_structure import HAMILTONIANS, ElectronicStructure
from ncenter_torch.cli.reports.tables import Row, prediction_row
from ncenter_torch.cli.reports.terminal import new_table, show
from ncenter_torch.errors import InputError

N_LEVELS = 3
"""On each side of the gap."""


def show_molecule(prediction: ElectronicStructure) -> None:
    """Print the levels at the gap, the dipole and the charges, as far as the matrix determines them."""
    row, theory = prediction_row(0, prediction), prediction.theory
    state = "".join(f", {key} {row[key]}" for key in ("charge", "spin") if row[key])
    show(Text(f"{row['formula']}{state}, predicted at {theory.method}/{theory.basis}", style="bold"))
    table = new_table("", "Value", "Error", "Unit")
    with suppress(InputError):  # its electrons are not known
        for name, level, error in _levels(prediction) if prediction.target in HAMILTONIANS else ():
            table.add_row(name, _fixed(level), _error(error), "eV")
    for name, key, unit in ("Gap", "gap{}_ev", "eV"), ("Dipole", "dipole{}_debye", "D"):
        if (value := row.get(key.format(""))) is not None:
            table.add_row(name, _fixed(value), _error(row.get(key.format("_error"))), unit)
    show(table)
    if "dipole_debye" in row:
        show(Text("  The dipole is ({}, {}, {}) D.".format(*map(_fixed, prediction.dipole / Debye))))
        show(_charges(prediction))
    if doubt := _doubt_in(row):
        show(Text(f"Do not rely on these values or their errors: {doubt}.", style="bold"))
    elif prediction.error is not None:
        show(Text("Nine values in ten lay within such errors on the structures that were held out of training."))


def show_molecules(rows: Iterable[Row]) -> None:
    """Print a line for each row of a table of predictions."""
    table = new_table("Structure", "HOMO (eV)", "LUMO (eV)", "Gap (eV)", "Dipole (D)")
    keys = "homo{}_ev", "lumo{}_ev", "gap{}_ev", "dipole{}_debye"
    for row in rows:
        cells = [f"{_fixed(row.get(key.format('')))} {_error(row.get(key.format('_error')))}" for key in keys]
        name = f"{row['index']} {row['name'] or row['formula']}"
        table.add_row(name + " (doubtful)" * bool(_doubt_in(row)), *(["refused"] if row["refused"] else cells))
    show(table)


def _doubt_in(row: Row) -> str | None:
    return row.get("doubt") or ("it is outside the training range" if (row.get("novelty") or 0) > 1 else None)


def _levels(prediction: ElectronicStructure) -> Iterator[tuple[str, float, float | None]]:
    """Yield the name, the energy and the error in eV, from the highest down. An open shell has each spin's."""
    levels, errors = np.atleast_2d(prediction.orbital_energies), prediction.level_errors
    for spin, n_occupied in enumerate(np.atleast_1d(prediction.n_occupied).tolist()):
        for index in reversed(range(max(n_occupied - N_LEVELS, 0), min(n_occupied + N_LEVELS, levels.shape[1]))):
            name, step = ("LUMO", index - n_occupied) if index >= n_occupied else ("HOMO", index - n_occupied + 1)
            label = (f"{name}{step:+}" if step else name) + (f" {'αβ'[spin]}" if len(levels) > 1 else "")
            error = None if errors is None else Hartree * np.atleast_2d(errors)[spin, index]
            yield label, Hartree * levels[spin, index], error


def _charges(prediction: ElectronicStructure) -> Table:
    table, errors = new_table("Atom", "Mulliken charge", "Error"), prediction.charge_errors
    for index, (symbol, charge) in enumerate(zip(prediction.atoms.symbols, prediction.mulliken_charges, strict=True)):
        table.add_row(f"{index} {symbol}", _fixed(charge), _error(None if errors is None else errors[index]))
    return table


def _fixed(value: float | None) -> str:
    return "" if value is None else f"{round(value, 3) + 0:.3f}"


def _error(value: float | None) -> str:
    """Round up, so that no error reads as zero."""
    return "" if value is None else f"± {np.ceil(1000 * value) / 1000:.3f}"
