"""Making a dataset from a structure file and NumPy matrices."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Hartree

from ncenter_torch.chemistry.checks import check_structure
from ncenter_torch.chemistry.electronic_structure import HAMILTONIANS, TARGETS, ElectronicStructure, basis_of
from ncenter_torch.chemistry.theory import Theory, spin_of
from ncenter_torch.data.conventions import CONVENTIONS, to_pyscf_order
from ncenter_torch.data.dataset import Dataset, read, write
from ncenter_torch.data.layout import is_unrestricted, require_file
from ncenter_torch.data.structures import read_structures
from ncenter_torch.data.writing import check_matrix
from ncenter_torch.errors import InputError, about, require_choice
from ncenter_torch.files import refuse_existing
from ncenter_torch.orbitals.basis import Basis

UNITS = {"hartree": 1.0, "ev": 1 / Hartree, "rydberg": 0.5}
"""Name -> its size in Hartree."""


def convert_arrays(
    structures: str | Path | Sequence[Atoms],
    matrices: str | Path,
    theory: Theory,
    convention: str,
    output: str | Path,
    overwrite: bool = False,
    target: str = "fock",
    unit: str = "hartree",
) -> Dataset:
    """Write a dataset from an .npy of shape (n, N, N), or an .npz with one matrix for each structure."""
    from ncenter_torch.chemistry.molecule import basis_for  # loads PySCF

    unit = str(unit).lower()
    require_choice("convention", convention, CONVENTIONS)
    require_choice("target", target, TARGETS)
    require_choice(f"the unit of a {target} matrix", unit, UNITS if target in HAMILTONIANS else ["hartree"])
    refuse_existing(Path(output), overwrite)
    source = "the given list"
    if isinstance(structures, str | Path):
        source, structures = str(structures), read_structures(structures)
    with about(source):
        basis = basis_for({z for atoms in structures for z in atoms.numbers}, theory)
        shells = basis_of(target, basis)

    def entries(structures: Sequence[Atoms], load: Callable[[int], np.ndarray]) -> Iterator[ElectronicStructure]:
        for index, atoms in enumerate(structures):
            with about(f"structure {index} of {source}, with {matrices}"), _damage_reported():
                check_structure(atoms, basis)
                matrix = np.asarray(load(index))
                _refuse_cartesian(matrix, shells, atoms)
                check_matrix(matrix, shells.n_orbitals(atoms.numbers), is_unrestricted(target, spin_of(atoms)))
            matrix = to_pyscf_order(matrix.astype(np.float64), shells, atoms.numbers.tolist(), convention)
            yield ElectronicStructure(atoms, matrix * UNITS[unit], target, basis, theory)

    with _open_matrices(require_file(matrices)) as (count, load):
        if count != len(structures):
            raise InputError(f"{source} has {len(structures)} structures, but {matrices} has {count} matrices.")
        write(output, entries(structures, load), overwrite)
    return read(output)


def read_arrays(path: str | Path, count: int) -> list[np.ndarray]:
    """Return the `count` arrays of an .npz with one for each structure, or of an .npy that stacks them."""
    file = require_file(path)
    with about(str(path)), _damage_reported():
        stored = np.load(file, allow_pickle=False)
        if not isinstance(stored, np.ndarray):
            with stored as archive:
                stored = [archive[name] for name in sorted(archive.files, key=_natural_order)]
            stored = np.atleast_1d(stored[0]) if len(stored) == 1 < count else stored  # one stack in an .npz
        arrays = list(stored) if np.iterable(stored) else []
        if len(arrays) != count:
            raise InputError(f"it holds {len(arrays)} arrays, but there are {count} structures.")
    return arrays


@contextmanager
def _open_matrices(path: Path) -> Iterator[tuple[int, Callable[[int], np.ndarray]]]:
    """Yield the number of matrices and a function that reads one."""
    with about(str(path)), _damage_reported():
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(stored, np.ndarray):
        yield _stack(stored, path)
        return
    with stored:
        names = sorted(stored.files, key=_natural_order)
        if len(names) == 1:
            with about(str(path)), _damage_reported():
                only = np.asarray(stored[names[0]])
            yield _stack(only, path)
        else:
            yield len(names), lambda index: stored[names[index]]


def _stack(array: np.ndarray, path: Path) -> tuple[int, Callable[[int], np.ndarray]]:
    if array.ndim not in (2, 3, 4):
        raise InputError(f"{path} has shape {array.shape}, but (structures, orbitals, orbitals) is needed.")
    stack = array if array.ndim > 2 else array[None]
    return len(stack), stack.__getitem__


def _natural_order(name: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _refuse_cartesian(matrix: np.ndarray, basis: Basis, atoms: Atoms) -> None:
    spherical = basis.n_orbitals(atoms.numbers)
    cartesian = sum((l + 1) * (l + 2) // 2 for z in atoms.numbers.tolist() for l in basis.shells[z])
    if cartesian != spherical and matrix.shape[-2:] == (cartesian, cartesian):
        raise InputError(
            f"its matrix has {cartesian} orbitals, which fits Cartesian shells (6 d, 10 f). "
            f"Only spherical shells are supported, and they give {spherical}."
        )


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        if re.search("pickle|Python objects", str(error)):
            raise InputError(
                "the file is not a plain NumPy array, and pickles are never loaded. "
                "Save matrices of different sizes with numpy.savez(file, *matrices)."
            ) from None
        raise InputError(f"the file is truncated or damaged ({error}).") from None
