"""Writing the dataset file."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ncenter_torch.chemistry.checks import as_molecule, check_structure, is_magnetic, molecular_spin, require_molecule
from ncenter_torch.chemistry.results.electronic_structure import TARGETS, ElectronicStructure, basis_of
from ncenter_torch.chemistry.state import charge_of, field_of, moments_of
from ncenter_torch.data.storage import hdf5
from ncenter_torch.data.storage.block_storage import pack_blocks
from ncenter_torch.data.storage.layout import (
    COLUMNS,
    CRYSTAL_COLUMNS,
    CUSTOM_BASIS,
    FORMAT,
    OVERLAPS,
    SKIPPED_ROWS,
    SPARSE_COLUMNS,
    STORAGE,
    VERSION,
    is_unrestricted,
    pack,
)
from ncenter_torch.errors import InputError, about
from ncenter_torch.files import atomic
from ncenter_torch.orbitals.basis import Basis, joined
from ncenter_torch.orbitals.sparse import BlockMatrix, Matrix, as_dense, stack
from ncenter_torch.settings import require_choice

MAX_ASYMMETRY = 1e-5
"""The largest |H - Hᵀ| that counts as rounding, relative to the largest element."""

_BUFFER = 1_000_000  # matrix elements held before they go to disk


def write(
    path: str | Path, entries: Iterable[ElectronicStructure], overwrite: bool = False, skipped_rows: Iterable[int] = ()
) -> None:
    """Write entries of one theory and target as they come. The file appears only once it is whole.

    Args:
        skipped_rows: the rows of the original file that have no entry, so that splits can go by its rows.
            They are read after the last entry.
    """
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
                basis = joined([basis, entry.basis])
            rows.append(_row(entry))
            for name in ("matrix/values", "blocks/values"):
                digest.update(rows[-1][name].tobytes())
                held += rows[-1][name].size
            if held > _BUFFER:
                _append(file, rows)
                raise_write_error()
                rows, held = [], 0
        if first is None:
            raise InputError(f"there are no structures to write to {path}.")
        _append(file, rows)
        if skipped := sorted(set(skipped_rows)):
            n_rows = len(file["structures/n_atoms"]) + len(skipped)
            if skipped[0] < 0 or skipped[-1] >= n_rows:
                raise InputError(f"the skipped rows of {path} must lie among its {n_rows} original ones.")
            file.create_dataset(SKIPPED_ROWS, data=np.array(skipped, np.int64), fletcher32=True)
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
    unrestricted = is_unrestricted(entry.target, molecular_spin(entry.atoms) or is_magnetic(entry.atoms))
    overlap = _overlap_to_store(entry)
    if (overlap is None) != (_overlap_to_store(first) is None):
        raise InputError("in a custom basis, either all structures have a known overlap or none has.")
    if entry.is_sparse:
        _check_blocks(entry, (2, size, size) if unrestricted else (size, size))
        return
    require_molecule(entry.atoms, "dense matrices")
    check_matrix(entry.matrix, size, unrestricted)
    if overlap is not None:
        check_matrix(as_dense(overlap), entry.basis.n_orbitals(entry.atoms.numbers), name="overlap")


def _check_blocks(entry: ElectronicStructure, shape: tuple[int, ...]) -> None:
    if entry.sparse.shape != shape or not np.array_equal(entry.sparse.numbers, entry.atoms.numbers):
        raise InputError(f"its blocks make a matrix of shape {entry.sparse.shape}, not that of its atoms, {shape}.")
    for matrix in _sparse_matrices(entry):
        if not all(values.isfinite().all() for values in matrix.values.values()):
            raise InputError("its blocks contain NaN or infinity.")
        if not entry.is_crystal and any(pairs[:, 2:].any() for pairs in matrix.pairs.values()):
            raise InputError("it is a molecule, but has blocks that reach into other cells.")


def _sparse_matrices(entry: ElectronicStructure) -> list[BlockMatrix]:
    """Return the matrix, or that of each spin, and the overlap if it is needed and known."""
    matrices = entry.sparse.unstacked()
    return [*matrices, entry.sparse_overlap] if _has_sparse_overlap(entry) else matrices


def _has_sparse_overlap(entry: ElectronicStructure) -> bool:
    is_known = isinstance(entry.known_overlap, BlockMatrix) or _overlap_to_store(entry) is not None
    return entry.is_sparse and is_known and entry.target in ("fock", "lowdin", "density")


def _overlap_to_store(entry: ElectronicStructure) -> Matrix | None:
    return entry.known_overlap if entry.theory.basis == CUSTOM_BASIS else None


def _row(entry: ElectronicStructure) -> dict[str, Any]:
    atoms, overlap = as_molecule(entry.atoms), _overlap_to_store(entry)
    is_sparse, nothing = entry.is_sparse, np.empty(0)
    pairs, values = pack_blocks(stack(_sparse_matrices(entry))) if is_sparse else (np.empty((0, 5)), nothing)
    row: dict[str, Any] = {
        "structures/n_atoms": [len(atoms)],
        "structures/charge": [charge_of(atoms)],
        "structures/spin": [molecular_spin(atoms)],
        "structures/field": [field_of(atoms)],
        "structures/energy": [np.nan if entry.energy is None else entry.energy],
        "structures/cell": [atoms.cell.array * atoms.pbc.any()],
        "structures/pbc": [atoms.pbc],
        "structures/fermi_level": [np.nan if entry.known_fermi_level is None else entry.known_fermi_level],
        "structures/n_blocks": [len(pairs)],
        "structures/n_values": [len(values)],
        "structures/has_overlap": [_has_sparse_overlap(entry)],
        "structures/overlap_threshold": [entry.overlap_threshold or np.nan],
        "atoms/moments": moments_of(atoms) if atoms.pbc.any() else np.zeros(len(atoms)),
        "atoms/numbers": atoms.get_atomic_numbers(),
        "atoms/positions": atoms.get_positions(),
        "matrix/values": nothing if is_sparse else pack(entry.matrix.astype(np.float64)).ravel(),
        "blocks/pairs": pairs,
        "blocks/values": values,
    }
    return (
        row
        if overlap is None
        else row | {OVERLAPS: nothing if is_sparse else pack(as_dense(overlap).astype(np.float64))}
    )


def _append(file: h5py.File, rows: list[dict[str, Any]]) -> None:
    for name in rows[0] if rows else ():
        if name not in file:
            dtype, shape = (COLUMNS | SPARSE_COLUMNS | CRYSTAL_COLUMNS).get(name, COLUMNS["matrix/values"])
            chunk = (2048 if name.endswith("/values") else 256, *shape)
            file.create_dataset(name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunk, fletcher32=True)
        values, column = np.concatenate([row[name] for row in rows]), file[name]
        column.resize(len(column) + len(values), axis=0)
        column[len(column) - len(values) :] = values.astype(column.dtype, copy=False)
