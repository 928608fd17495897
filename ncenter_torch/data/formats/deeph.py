"""DeepH's folders, one for each structure, in the current and in the legacy layout."""

import json
from collections.abc import Generator, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
import h5py
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from ncenter_torch.data.formats.conventions import Notation, Shells, orbital_order
from ncenter_torch.data.formats.records import (
    BlockRecord,
    Contents,
    Example,
    checked_shells,
    damage_reported,
    natural_order,
)
from ncenter_torch.data.storage.layout import CUSTOM_BASIS, MAX_EXPANSION
from ncenter_torch.errors import InputError, about
from ncenter_torch.settings import SHARE

CONVENTION, LEGACY_CONVENTION = "m", "openmx"

MAX_ASYMMETRY = 1e-4
"""How far (j, i, -T) may be from the transpose of (i, j, T), relative to the largest element."""

MAX_SHIFT = 10**6

VALENCE_KEY, THRESHOLD_KEY = "elements_valence_map", "overlap_threshold"
"""Our own entries of info.json, which DeepH passes over."""

Blocks = dict[tuple[int, ...], np.ndarray]


def recognise(path: Path) -> Contents | None:
    if not (folders := folders_in(path)):
        return None
    files = [file for folder in folders for file in sorted(folder.iterdir()) if file.is_file()]
    notation = notation_of(folders[0])
    records, examples = (
        partial(_records, folders, notation.convention),
        partial(_examples, folders, notation.convention),
    )
    return Contents("DeepH", files, records, notation, {"basis": CUSTOM_BASIS}, examples=examples)


def folders_in(path: Path) -> list[Path]:
    """Return the folders that hold a structure with its blocks: `path` itself, or else those within it."""
    if not path.is_dir():
        return []
    candidates = [path] if _is_structure(path) else sorted(path.iterdir(), key=lambda own: natural_order(own.name))
    return [folder for folder in candidates if _is_structure(folder) and (folder == path or folder.name[0] != ".")]


def has_hamiltonian(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("hamiltonian.h5", "hamiltonians.h5"))


def notation_of(folder: Path) -> Notation:
    return Notation(LEGACY_CONVENTION if _is_legacy(folder) else CONVENTION, unit="ev")


def read_structure(folder: Path) -> Atoms:
    with about(str(folder)), damage_reported():
        if _is_legacy(folder):
            numbers = np.loadtxt(_file(folder, "element.dat"), ndmin=1).astype(int)
            positions, cell = (np.loadtxt(_file(folder, name), ndmin=2).T for name in ("site_positions.dat", "lat.dat"))
            return Atoms(numbers, positions, cell=cell, pbc=True)
        with _file(folder, "POSCAR").open(encoding="utf-8") as file:
            read: Any = ase.io.read(file, format="vasp")
        return Atoms(read.numbers, read.positions, cell=read.cell, pbc=True)


def read_overlap(folder: Path, shells: Shells) -> BlockRecord:
    """Return a record whose matrix is the overlap too. `shells` are those of a folder that lists none."""
    return _record(folder, notation_of(folder).convention, shells)


def _is_structure(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("hamiltonian.h5", "hamiltonians.h5", "overlap.h5", "overlaps.h5"))


def _is_legacy(folder: Path) -> bool:
    return not (folder / "hamiltonian.h5").is_file() and any(folder.glob("*s.h5"))


def _records(folders: list[Path], convention: str) -> Generator[BlockRecord, None, None]:
    return (_record(folder, convention) for folder in folders)


def _examples(folders: list[Path], convention: str) -> list[Example]:
    firsts: dict[str, Example] = {}
    for folder in folders:
        atoms = read_structure(folder)
        firsts.setdefault(atoms.get_chemical_formula(), Example(atoms.numbers, partial(_record, folder, convention)))
    return list(firsts.values())


def _record(folder: Path, convention: str, only_overlap: Shells | None = None) -> BlockRecord:
    """Read one structure, with its shells in the order of l and its orbitals in `convention`."""
    atoms, legacy, own = read_structure(folder), _is_legacy(folder), notation_of(folder).convention
    with about(str(folder)), damage_reported():
        has_info = only_overlap is None or (folder / "info.json").is_file()
        info = json.loads(_file(folder, "info.json").read_text("utf-8")) if has_info else {}
        if info.get("spinful") or info.get("isspinful"):
            raise InputError("it is marked as spinful, but spin-orbit and other spin-dependent crystals are not read.")
        shells = _shells(folder, atoms, info, only_overlap or {})
        orders = [orbital_order(shells[z], own, convention) for z in atoms.numbers.tolist()]

        def blocks(name: str) -> Blocks:
            path = _file(folder, f"{name}{'s' * legacy}.h5")
            with about(path.name), damage_reported(), h5py.File(path, "r", locking=False) as file:
                return _checked((_legacy_blocks if legacy else _blocks)(file), orders)

        if info.get("orthogonal_basis") or info.get("isorthogonal"):
            overlap: Blocks = {(i, i, 0, 0, 0): np.eye(len(places)) for i, (places, _) in enumerate(orders)}
        else:
            overlap = blocks("overlap")
        level, electrons = info.get("fermi_level" if legacy else "fermi_energy_eV"), info.get("occupation")
        if (threshold := info.get(THRESHOLD_KEY)) is not None and not SHARE.accepts(threshold):
            raise InputError(f"its {THRESHOLD_KEY} is {threshold!r}, but must be {SHARE.description}.")
        return BlockRecord(
            str(folder),
            atoms,
            {z: tuple(sorted(ls)) for z, ls in shells.items()},
            blocks("hamiltonian") if only_overlap is None else overlap,
            overlap,
            float(level) if level else None,  # an exact 0 is what programs write when they have none
            float(electrons) if electrons else None,
            {atomic_numbers[symbol]: int(n) for symbol, n in info.get(VALENCE_KEY, {}).items()},
            threshold,
        )


def _shells(folder: Path, atoms: Atoms, info: dict[str, Any], default: Shells) -> dict[int, tuple[int, ...]]:
    shells = {atomic_numbers[symbol]: checked_shells(ls) for symbol, ls in info.get("elements_orbital_map", {}).items()}
    if _is_legacy(folder):
        lines = _file(folder, "orbital_types.dat").read_text("utf-8").strip().splitlines()
        for z, line in zip(atoms.numbers.tolist(), lines, strict=True):
            own = checked_shells(line.split())
            if shells.setdefault(z, own) != own:
                raise InputError(f"its {chemical_symbols[z]} atoms have different shells.")
    if missing := set(atoms.numbers.tolist()) - (shells or default).keys():
        source = "its info.json lists" if shells or not default else "the model has"
        raise InputError(f"{source} no shells for {chemical_symbols[min(missing)]}.")
    return shells or dict(default)


def _blocks(file: h5py.File) -> Iterator[tuple[list[int], np.ndarray]]:
    names = "atom_pairs", "chunk_boundaries", "chunk_shapes", "entries"
    pairs, boundaries, shapes, entries = (_array(file, name) for name in names)
    if boundaries[0] != 0 or boundaries[-1] != len(entries):
        raise InputError("its chunk_boundaries do not fit its entries.")
    for (*shift, i, j), shape, values in zip(pairs.tolist(), shapes, np.split(entries, boundaries[1:-1]), strict=True):
        yield [i, j, *shift], values.reshape(shape)


def _legacy_blocks(file: h5py.File) -> Iterator[tuple[list[int], np.ndarray]]:
    for name in file:
        *shift, i, j = json.loads(name)
        yield [i - 1, j - 1, *shift], _array(file, name)


def _checked(found: Iterator[tuple[list[int], np.ndarray]], orders: list[tuple[np.ndarray, np.ndarray]]) -> Blocks:
    """Return the reordered blocks, after refusing any that cannot be those of a real, symmetric operator."""
    blocks: Blocks = {}
    for (i, j, *shift), block in found:
        name, whole = f"the block of atoms {i} and {j} at shift {shift}", all(type(n) is int for n in (i, j, *shift))
        if (
            not whole
            or len(shift) != 3
            or max(map(abs, shift)) > MAX_SHIFT
            or not 0 <= min(i, j) <= max(i, j) < len(orders)
        ):
            raise InputError(f"{name} does not belong to a structure of {len(orders)} atoms.")
        (rows, row_signs), (columns, column_signs) = orders[i], orders[j]
        if block.dtype.kind == "c" or block.shape == (2 * len(rows), 2 * len(columns)):
            raise InputError(f"{name} is complex or has two spins, but spin-orbit data are not read.")
        if block.shape != (len(rows), len(columns)):
            raise InputError(f"{name} has shape {block.shape}, but the shells give {(len(rows), len(columns))}.")
        if not np.isfinite(block).all():
            raise InputError(f"{name} contains NaN or infinity.")
        if (i, j, *shift) in blocks:
            raise InputError(f"{name} is listed twice.")
        blocks[i, j, *shift] = block[np.ix_(rows, columns)] * np.outer(row_signs, column_signs).astype(np.float64)
    if absent := [i for i in range(len(orders)) if (i, i, 0, 0, 0) not in blocks]:
        raise InputError(f"it has no on-site block for atom {absent[0]}.")
    tolerance = MAX_ASYMMETRY * max(np.abs(block).max() for block in blocks.values())
    for (i, j, *shift), block in blocks.items():
        if np.abs(blocks.get((j, i, *(-n for n in shift)), block.T).T - block).max() > tolerance:
            raise InputError(f"it is not Hermitian: the blocks of atoms {i} and {j} at shifts ±{shift} disagree.")
    return blocks


def _array(file: h5py.File, name: str) -> np.ndarray:
    array = file[name]
    is_elsewhere = array.external or array.is_virtual or not isinstance(file.get(name, getlink=True), h5py.HardLink)
    if is_elsewhere or array.nbytes > MAX_EXPANSION * file.id.get_filesize():
        raise InputError(f"its array {name} lies in another file, or claims more than this one can hold.")
    return array[()]


def _file(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise InputError(f"it is a DeepH folder, but has no {name}.")
    return folder / name
