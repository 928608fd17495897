"""The open dataset file: its header and structures in memory, its matrices on disk."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.checks import PERIODIC, is_crystal
from ncenter_torch.chemistry.results.electronic_structure import TARGETS, basis_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.storage.block_storage import unpack_blocks
from ncenter_torch.data.storage.layout import (
    COLUMNS,
    CRYSTAL_COLUMNS,
    FORMAT,
    MAX_EXPANSION,
    MAX_ORBITALS,
    OVERLAPS,
    SKIPPED_ROWS,
    SPARSE_COLUMNS,
    STORAGE,
    VERSION,
    is_unrestricted,
    unpack,
)
from ncenter_torch.errors import InputError, about
from ncenter_torch.orbitals.basis import SHELL_LETTERS, Basis
from ncenter_torch.orbitals.sparse import BlockMatrix, Matrix
from ncenter_torch.settings import require_choice


class DatasetFile:
    """Rows of a dataset file. Each process opens the file for itself, so this survives a fork or a pickle."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._opened: tuple[int, dict[str, h5py.Dataset]] | None = None
        with about(str(path)), _damage_reported(), h5py.File(self.path, "r", locking=False) as file:
            self._read_header(file)
            self._read_tables(file)

    def __len__(self) -> int:
        return len(self._tables["structures/n_atoms"])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": None}

    def atoms(self, row: int) -> Atoms:
        tables, own = self._tables, slice(*self._atom_starts[row : row + 2])
        info: dict[str, Any] = {key: int(tables[f"structures/{key}"][row]) for key in ("charge", "spin")}
        if tables["structures/field"][row].any():
            info["field"] = tables["structures/field"][row].copy()
        cell, pbc = tables["structures/cell"][row], tables["structures/pbc"][row] != 0
        atoms = Atoms(tables["atoms/numbers"][own], tables["atoms/positions"][own], cell=cell, pbc=pbc, info=info)
        if pbc.any() and not is_crystal(atoms):
            atoms.info[PERIODIC] = True
        if tables["atoms/moments"][own].any():
            atoms.set_initial_magnetic_moments(tables["atoms/moments"][own])
        return atoms

    def number(self, name: str, row: int) -> float | None:
        """Return a structure's `energy`, `fermi_level` or `overlap_threshold`, if it has one."""
        value = float(self._tables[f"structures/{name}"][row])
        return None if np.isnan(value) else value

    def matrices(self, row: int) -> tuple[Matrix, Matrix | None]:
        """Return the matrix, and the overlap if the file has it. Both are dense, or both block-sparse."""
        if self._tables["structures/n_blocks"][row]:
            return self._sparse_matrices(row)
        values = self._values("matrix/values", row)
        overlap = unpack(self._values(OVERLAPS, row)) if OVERLAPS in self._starts else None
        return unpack(values.reshape(2, -1) if self._unrestricted[row] else values), overlap

    def _sparse_matrices(self, row: int) -> tuple[BlockMatrix, BlockMatrix | None]:
        n_spins, has_overlap = 1 + int(self._unrestricted[row]), bool(self._tables["structures/has_overlap"][row])
        pairs, values = self._values("blocks/pairs", row), self._values("blocks/values", row)
        basis = basis_of(self.target, self.basis)
        matrices = unpack_blocks(pairs, values, self.atoms(row).numbers, basis, n_spins + has_overlap)
        return matrices[0] if n_spins == 1 else matrices.map(lambda x: x[:2]), matrices[-1] if has_overlap else None

    def _values(self, name: str, row: int) -> np.ndarray:
        with _damage_reported(self.path.name):
            values = self._arrays()[name][self._starts[name][row] : self._starts[name][row + 1]]
        if not np.isfinite(values).all():
            raise InputError(f"its {name.removesuffix('/values')} contains NaN or infinity.")
        return values

    def _arrays(self) -> dict[str, h5py.Dataset]:
        if self._opened is None or self._opened[0] != os.getpid():
            if not self.path.exists():
                raise InputError("the file has been removed since it was opened.")
            file = h5py.File(self.path, "r", locking=False)
            if file.attrs["digest"] != self._digest:
                raise InputError("the file has been replaced since it was opened.")
            self._opened = os.getpid(), {name: file[name] for name in self._starts}
        return self._opened[1]

    def _read_header(self, file: h5py.File) -> None:
        header = {key: value.decode() if isinstance(value, bytes) else value for key, value in file.attrs.items()}
        if header.get("format") != FORMAT:
            raise InputError("it is an HDF5 file, but not an ncenter dataset. `ncenter convert` makes one.")
        if int(header["version"]) > VERSION:
            raise InputError(
                f"it has the newer format version {header['version']}, but this ncenter-torch reads up to "
                f"{VERSION}. Upgrade ncenter-torch."
            )
        require_choice("its storage", header["storage"], [STORAGE])
        require_choice("its target", header["target"], TARGETS)
        self._digest = file.attrs["digest"]
        self.target: str = header["target"]
        self.theory = Theory(**json.loads(header["theory"]))
        self.basis = Basis.from_json(json.loads(header["basis"]))
        for element, shells in self.basis.shells.items():
            if not (0 < element <= 118 and shells and 0 <= min(shells) <= max(shells) < len(SHELL_LETTERS)):
                raise ValueError(f"impossible shells for element {element}")

    def _read_tables(self, file: h5py.File) -> None:
        optional = {OVERLAPS: COLUMNS["matrix/values"]} if OVERLAPS in file else {}
        columns = COLUMNS | (SPARSE_COLUMNS if "blocks" in file else {})
        columns |= {name: column for name, column in CRYSTAL_COLUMNS.items() if name in file}
        columns |= {SKIPPED_ROWS: (np.int64, ())} if SKIPPED_ROWS in file else {}
        for name, (dtype, shape) in (columns | optional).items():
            array = file[name]
            if array.dtype != dtype or array.shape[1:] != shape or array.external or array.is_virtual:
                raise ValueError(f"{name} has the wrong type or shape")
            if array.nbytes > MAX_EXPANSION * self.path.stat().st_size:
                raise ValueError(f"{name} claims {array.nbytes} bytes, over {MAX_EXPANSION} times the file's size")
        self._tables = tables = {name: file[name][:] for name in columns if name.startswith(("structures", "atoms"))}
        n_atoms = tables["structures/n_atoms"]
        for name, (dtype, shape) in SPARSE_COLUMNS.items():
            if name.startswith("structures") and name not in tables:
                tables[name] = np.full((len(n_atoms), *shape), np.nan if name.endswith("level") else 0, dtype)
        tables.setdefault("structures/overlap_threshold", np.full(len(n_atoms), np.nan))
        tables.setdefault("atoms/moments", np.zeros(len(tables["atoms/numbers"])))
        lengths = {"structures": len(n_atoms), "atoms": n_atoms.sum()}
        if n_atoms.min() < 1 or any(len(tables[name]) != lengths[name.split("/")[0]] for name in tables):
            raise ValueError("its arrays differ in length")
        skipped = file[SKIPPED_ROWS][:] if SKIPPED_ROWS in file else []
        self.n_original_rows = len(n_atoms) + len(skipped)
        self.original_rows = np.setdiff1d(np.arange(self.n_original_rows), skipped)
        if len(self.original_rows) != len(n_atoms):
            raise ValueError("its skipped rows do not fit its structures")
        self._atom_starts = np.concatenate([[0], n_atoms.cumsum()])
        unusable = np.flatnonzero(~np.isfinite(tables["atoms/positions"]).all(axis=1))
        if len(unusable):
            row = np.searchsorted(self._atom_starts, unusable[0], side="right") - 1
            raise InputError(f"the positions of structure {row} contain NaN or infinity.")
        if (tables["structures/pbc"].any(axis=1) & (tables["structures/n_blocks"] < 1)).any():
            raise ValueError("a crystal has no blocks")
        magnetic = np.logical_or.reduceat(tables["atoms/moments"] != 0, self._atom_starts[:-1])
        spins = (tables["structures/spin"] + magnetic).tolist()
        self._unrestricted = np.array([is_unrestricted(self.target, spin) for spin in spins])
        counts = {"matrix/values": self._triangles(basis_of(self.target, self.basis)) * (1 + self._unrestricted)}
        counts |= {name: self._triangles(self.basis) for name in optional}
        if "blocks" in file:
            counts |= {"blocks/pairs": tables["structures/n_blocks"], "blocks/values": tables["structures/n_values"]}
        self._starts = {name: np.concatenate([[0], count.cumsum()]) for name, count in counts.items()}
        if any(starts[-1] != len(file[name]) for name, starts in self._starts.items()):
            raise ValueError("its matrices do not fit its basis")

    def _triangles(self, basis: Basis) -> np.ndarray:
        """Return the number of elements in each structure's lower triangle, or 0 if it is block-sparse."""
        elements, kinds = np.unique(self._tables["atoms/numbers"], return_inverse=True)
        sizes = np.add.reduceat(np.array([basis.size(z) for z in elements.tolist()])[kinds], self._atom_starts[:-1])
        sizes[self._tables["structures/n_blocks"] > 0] = 0
        if sizes.max() > MAX_ORBITALS:
            raise ValueError(f"it claims a matrix of {sizes.max()} orbitals, over the limit of {MAX_ORBITALS}")
        return sizes * (sizes + 1) // 2


@contextmanager
def _damage_reported(subject: str = "the file") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError, ArithmeticError) as error:
        raise InputError(f"{subject} is truncated, damaged or not a dataset ({error}).") from None
