"""The formats that ASE reads, with the charge and the spin that its readers drop."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import ase.db
import numpy as np
from ase import Atoms
from ase.io import iread
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from ncenter_torch.chemistry.atom_names import elements_of
from ncenter_torch.chemistry.state import charge_of, state_of
from ncenter_torch.data.formats.xyz import parse_xyz
from ncenter_torch.data.structures.input_decks import gaussian_jobs, nwchem_molecules, nwchem_unit
from ncenter_torch.data.structures.paths import uncompressed
from ncenter_torch.data.structures.text import read_bytes, read_text
from ncenter_torch.errors import InputError

INDUCED_MOMENT = 0.2

_STATEMENTS = {
    "gaussian-in": [r"\n *\n *(?P<charge>#)[ ,]+(?P<mult>#)(?:[ ,]+#)* *(?:!.*)?\n *\w"],
    "gaussian-out": [r"^ *Charge = *(?P<charge>#) +Multiplicity = *(?P<mult>#)(?: *$| in supermol| for .* real)"],
    "orca-output": [r"^ *Total Charge +Charge +\.+ +(?P<charge>#)", r"^ *Multiplicity +Mult +\.+ +(?P<mult>#)"],
    "nwchem-in": [
        r"^ *charge +(?P<charge>#)",
        r"(?:^|;) *(?:mult +(?P<mult>#)|nopen +(?P<nopen>#)|(?P<spin>singlet|doublet|triplet|quartet|quintet) *$)",
    ],
    "nwchem-out": [
        r"^ *charge +[:=] +(?P<charge>#) *$",
        r"^ *(?:Spin multiplicity: +(?P<mult>#)|open shells += +(?P<nopen>#))",
    ],
    "gamess-us-out": [r"^ *CHARGE OF MOLECULE += +(?P<charge>#)", r"^ *SPIN MULTIPLICITY += +(?P<mult>#)"],
    "turbomole": [r"^\$(?:eht .*charge *=|chrg) *(?P<charge>#)", r"^\$(?:eht .*unpaired *=|spin) *(?P<unpaired>#)"],
    "espresso-in": [r"^[^!\n]*\btot_charge *= *(?P<charge>#)"],
    "cjson": [r'"totalCharge"\s*:\s*(?P<charge>#)', r'"totalSpinMultiplicity"\s*:\s*(?P<mult>#)'],
}
"""Where the files of each program state them. A group's name is a key of `info`, and # stands for a number."""


def read_with_ase(path: Path) -> Iterator[Atoms]:
    path = path.absolute()  # ASE takes some relative names for database addresses
    kind = "nwchem-in" if uncompressed(path).suffix == ".nw" else filetype(str(path))
    if kind not in ioformats:
        raise UnknownFileTypeError(kind)
    if kind in ("xyz", "extxyz"):
        yield from parse_xyz(read_text(path))
        return
    is_text = kind == "cif" or (ioformats[kind].acceptsfd and not ioformats[kind].isbinary)
    text = read_text(path) if is_text or kind in _STATEMENTS else ""
    if kind == "nwchem-in" and not re.search(r"(?im)^\s*system\s", text):
        for atoms in nwchem_molecules(text):
            atoms.info |= _stated(kind, text)
            yield atoms
        return
    if kind == "nwchem-in" and nwchem_unit(text) != 1:
        raise InputError("a periodic NWChem geometry must be in Å.")
    for job, unit in gaussian_jobs(text) if kind == "gaussian-in" else [(text, 1.0)]:
        stated = _stated(kind, job)
        for atoms in _frames(path, kind, job.encode("ascii", errors="replace") if is_text else None):
            atoms.info |= stated
            atoms.positions, atoms.cell = unit * atoms.positions, unit * atoms.cell.array
            if kind == "gromacs" and "atomtypes" in atoms.arrays:
                atoms.numbers = elements_of(atoms.arrays["atomtypes"].tolist(), atoms.positions)
            yield atoms


def _frames(path: Path, kind: str, tidy: bytes | None) -> Iterator[Atoms]:
    """Let ASE read the file, or the `tidy` text in its place."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / uncompressed(path)
        if copy.name != path.name or (tidy is not None and tidy != path.read_bytes()):
            copy.write_bytes(read_bytes(path) if tidy is None else tidy)
        name = str(copy if copy.exists() else path)
        if kind in ("db", "json"):
            yield from _rows(name, kind)
        else:
            yield from iread(name, ":", format=kind, do_not_split_by_at_sign=True)


def take_computed_state(molecule: Atoms, results: Mapping[str, Any]) -> None:
    """Where nothing else gives them, take the charge and the spin from a calculation's charges and moments."""
    state = state_of(molecule)
    if "charge" not in state and (charge := _whole_sum(results.get("charges"))):
        molecule.info["charge"] = charge
    spin = abs(_whole_sum(results.get("magmom", results.get("magmoms"))))
    if "spin" not in state and spin and (molecule.numbers.sum() - charge_of(molecule) - spin) % 2 == 0:
        molecule.info["spin"] = spin


def take_computed_moments(crystal: Atoms, results: Mapping[str, Any]) -> None:
    """Where it has no initial magnetic moments, take a calculation's, without the small ones that they induce."""
    if results.get("magmoms") is not None and not crystal.get_initial_magnetic_moments().any():
        moments = np.array(results["magmoms"], dtype=np.float64)
        moments[np.linalg.norm(moments.reshape(len(crystal), -1), axis=1) < INDUCED_MOMENT] = 0
        if moments.any():
            crystal.arrays["initial_magmoms"] = moments


def _whole_sum(values: Any) -> int:
    total = 0.0 if values is None else float(np.nan_to_num(values).sum())
    return round(total) if abs(total - round(total)) < 0.02 else 0


def _rows(name: str, kind: str) -> Iterator[Atoms]:
    with ase.db.connect(name, type="json" if kind == "json" else "extract_from_name", serial=True) as database:
        for row in database.select():
            atoms = row.toatoms()
            atoms.info = {**row.key_value_pairs, "data": dict(row.data)}
            if not isinstance(field := atoms.info.pop("field", row.data.get("field", "")), str):
                atoms.info["field"] = field
            yield atoms


def _stated(kind: str, text: str) -> dict[str, str]:
    stated: dict[str, str] = {}
    for pattern in _STATEMENTS.get(kind, []):
        for match in re.finditer(pattern.replace("#", r"[-+]?\d+(?:\.\d*)?"), text.expandtabs(), re.I | re.M):
            for key, found in match.groupdict().items():
                value = f"{float(found):g}" if found and key != "spin" else found
                if value and stated.setdefault(key, value) != value:
                    raise InputError(f"the file's {key}={stated[key]} and {key}={value} contradict each other.")
            if kind == "gaussian-in":  # later sections have such lines too
                break
    return stated
