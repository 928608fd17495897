"""Writing the dataset file."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
from ase.data import chemical_symbols

from ncenter_torch.chemistry.checks import as_molecule, check_structure
from ncenter_torch.chemistry.electronic_structure import TARGETS, ElectronicStructure, basis_of
from ncenter_torch.chemistry.theory import charge_of, field_of, spin_of
from ncenter_torch.data import hdf5
from ncenter_torch.data.layout import COLUMNS, CUSTOM_BASIS, FORMAT, OVERLAPS, STORAGE, VERSION, is_unrestricted, pack
from ncenter_torch.errors import InputError, about, require_choice
from ncenter_torch.files import atomic
from ncenter_torch.orbitals.basis import Basis

MAX_ASYMMETRY = 1e-5
"""The largest |H - Hᵀ| that counts as rounding, relative to the largest element."""

_BUFFER = 1_000_000  # matrix elements held before they go to disk


def write(path: str | Path, entries: Iterable[ElectronicStructure], overwrite: bool = False) -> None:
    """Write entries of one theory and target as they come. The file appears only once it is whole."""
    with (
        atomic(Path(path).expanduser(), overwrite) as temporary,
        hdf5.create(temporary) as (file, raise_write_error),
    ):
        first, basis = None, Basis({})
        rows, held, digest = [], 0, hashlib.sha256()
        for index, entry in enumerate(entries):
            first = first or entry
            with about(f"structure {index} for {path}"):
                _check(entry, first)
                basis = _merge(basis, entry.basis)
            rows.append(_row(entry))
            digest.update(np.asarray(rows[-1]["matrix/values"]).tobytes())
            held += entry.matrix.size
            if held > _BUFFER:
                _append(file, rows)
                raise_write_error()
                rows, held = [], 0
        if first is None:
            raise InputError(f"there are no structures to write to {path}.")
        _append(file, rows)
        header = {"format": FORMAT, "target": first.target, "storage": STORAGE, "digest": digest.hexdigest()}
        header |= {"theory": json.dumps(asdict(first.theory)), "basis": json.dumps(basis.to_json())}
        file.attrs["version"] = VERSION
        for key, text in header.items():
            file.attrs[key] = np.bytes_(text)  # fixed-length strings lie under HDF5's metadata checksum


def check_matrix(matrix: np.ndarray, size: int, unrestricted: bool = False, name: str = "matrix") -> None:
    """Refuse anything but a finite, real, symmetric matrix of this size, or one for each spin."""
    if matrix.shape not in ((size, size), (2, size, size)):
        raise InputError(f"its {name} has shape {matrix.shape}, but the basis gives it {size} orbitals.")
    if unrestricted and matrix.ndim == 2:
        raise InputError(f"it is an open shell, so its {name} must have shape {(2, size, size)}: alpha and beta.")
    if not unrestricted and matrix.ndim == 3:
        raise InputError(f"its {name} has shape {matrix.shape}, but only an open shell (spin > 0) has two.")
    if matrix.dtype.kind not in "fiu":
        raise InputError(f"its {name} has type {matrix.dtype}, but must hold real numbers.")
    if not np.isfinite(matrix).all():
        raise InputError(f"its {name} contains NaN or infinity.")
    asymmetry = np.abs(matrix.astype(np.float64) - matrix.swapaxes(-1, -2))
    if asymmetry.max() > MAX_ASYMMETRY * np.abs(matrix).max():
        *spin, i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        matrix = matrix[tuple(spin)]
        raise InputError(
            f"its {name} is not symmetric: [{i}, {j}] is {matrix[i, j]:.6g}, but [{j}, {i}] is {matrix[j, i]:.6g}."
        )


def _check(entry: ElectronicStructure, first: ElectronicStructure) -> None:
    require_choice("its target", entry.target, TARGETS)
    if entry.theory != first.theory:
        raise InputError(f"a dataset has one level of theory, but this is {entry.theory}, not {first.theory}.")
    if entry.target != first.target:
        raise InputError(f"a dataset has one target, but this is {entry.target}, not {first.target}.")
    check_structure(entry.atoms, entry.basis)
    size = basis_of(entry.target, entry.basis).n_orbitals(entry.atoms.numbers)
    check_matrix(entry.matrix, size, is_unrestricted(entry.target, spin_of(entry.atoms)))
    overlap = _overlap_to_store(entry)
    if (overlap is None) != (_overlap_to_store(first) is None):
        raise InputError("in a custom basis, either all structures have a known overlap or none has.")
    if overlap is not None:
        check_matrix(overlap, entry.basis.n_orbitals(entry.atoms.numbers), name="overlap")


def _overlap_to_store(entry: ElectronicStructure) -> np.ndarray | None:
    return entry.known_overlap if entry.theory.basis == CUSTOM_BASIS else None


def _merge(known: Basis, new: Basis) -> Basis:
    for z in known.shells.keys() & new.shells.keys():
        if (known.shells[z], known.core_electrons.get(z, 0)) != (new.shells[z], new.core_electrons.get(z, 0)):
            raise InputError(f"its basis for {chemical_symbols[z]} differs from that of earlier structures.")
    return Basis(known.shells | new.shells, known.core_electrons | new.core_electrons)


def _row(entry: ElectronicStructure) -> dict[str, np.ndarray | list]:
    atoms, overlap = as_molecule(entry.atoms), _overlap_to_store(entry)
    row: dict[str, np.ndarray | list] = {
        "structures/n_atoms": [len(atoms)],
        "structures/charge": [charge_of(atoms)],
        "structures/spin": [spin_of(atoms)],
        "structures/field": [field_of(atoms)],
        "structures/energy": [np.nan if entry.energy is None else entry.energy],
        "atoms/numbers": atoms.get_atomic_numbers(),
        "atoms/positions": atoms.get_positions(),
        "matrix/values": pack(entry.matrix.astype(np.float64)).ravel(),
    }
    return row if overlap is None else row | {OVERLAPS: pack(overlap.astype(np.float64))}


def _append(file: h5py.File, rows: list[dict[str, np.ndarray | list]]) -> None:
    for name in rows[0] if rows else ():
        if name not in file:
            dtype, shape = COLUMNS.get(name, COLUMNS["matrix/values"])
            chunk = (2048 if name.endswith("/values") else 256, *shape)
            file.create_dataset(name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunk, fletcher32=True)
        values, column = np.concatenate([row[name] for row in rows]), file[name]
        column.resize(len(column) + len(values), axis=0)
        column[-len(values) :] = values
