"""Arrays computed for each structure in parallel, and kept on disk under a hash of what determines them."""

import hashlib
import os
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import astuple, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ncenter_torch.chemistry.checks import as_molecule
from ncenter_torch.chemistry.theory import Theory, charge_of, field_of, spin_of
from ncenter_torch.data.workers import available_cores, run_in_workers
from ncenter_torch.errors import InputError, require_count
from ncenter_torch.files import atomic


@dataclass(frozen=True)
class Calculation:
    """An array that depends only on a structure and a level of theory."""

    folder: str
    """Its place in the cache. The name ends in a version, to be raised when the results change."""

    description: str
    function: Callable[[Atoms, Theory], np.ndarray]
    """A module-level function, so that workers can import it."""

    min_parallel: int
    """Fewer structures than this do not repay starting workers."""

    n_matrices: int = 1


def cache_folder(cache_dir: str | Path | None = None) -> Path:
    """Return `cache_dir`, else $NCENTER_CACHE, else `ncenter` in the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "ncenter")
    return Path(cache_dir or os.environ.get("NCENTER_CACHE") or default).expanduser().absolute()


def cached_map(
    calculation: Calculation,
    structures: Iterable[Atoms],
    theory: Theory,
    cache_dir: str | Path | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> list[Path]:
    """Return the .npy file of each structure's result, after computing those that are absent or damaged."""
    if workers is not None:
        require_count("workers", workers)
    folder = cache_folder(cache_dir) / calculation.folder
    molecules = [_essentials(atoms) for atoms in structures]
    paths = [folder / key[:2] / f"{key}.npy" for key in (_key(atoms, theory) for atoms in molecules)]
    missing = {path: atoms for path, atoms in zip(paths, molecules, strict=True) if not _is_whole(path)}
    if missing:
        _require_writable(folder)
        jobs = [partial(_compute, calculation.function, atoms, theory, path) for path, atoms in missing.items()]
        if len(jobs) < calculation.min_parallel:
            finished = (job() for job in jobs)
        else:
            finished = run_in_workers(jobs, min(workers or available_cores(), len(jobs)))
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        bar = Progress(*columns, console=Console(stderr=True), disable=not progress, redirect_stdout=False)
        with closing(finished), bar:
            task = bar.add_task(calculation.description, total=len(paths), completed=len(paths) - len(jobs))
            for _ in finished:
                bar.advance(task)
    return paths


def _compute(function: Callable[[Atoms, Theory], np.ndarray], atoms: Atoms, theory: Theory, path: Path) -> None:
    result = function(atoms, theory)
    with atomic(path, overwrite=True) as temporary:
        np.save(temporary, result)


def _essentials(atoms: Atoms) -> Atoms:
    """Return only what a calculation depends on. A calculator or `info` may not survive a pickle."""
    info = {"charge": charge_of(atoms), "spin": spin_of(atoms), "field": field_of(atoms)}
    atoms = as_molecule(atoms)
    cell = atoms.cell.array * atoms.pbc[:, None]
    return Atoms(numbers=atoms.numbers, positions=atoms.positions, cell=cell, pbc=cell.any(axis=1), info=info)


def _key(atoms: Atoms, theory: Theory) -> str:
    if theory.is_hartree_fock:
        theory = replace(theory, method="hf", grid_level=0)
    level, lattice = (astuple(theory), [atoms.cell.array]) if atoms.pbc.any() else (astuple(theory)[:-1], [])
    state = level, atoms.numbers.tolist(), atoms.info["charge"], atoms.info["spin"]
    vectors = np.vstack([atoms.positions, atoms.info["field"], *lattice]) + 0.0  # turns -0.0 into 0.0
    return hashlib.sha256(repr(state).encode() + vectors.astype("<f8").tobytes()).hexdigest()[:32]


def _is_whole(path: Path) -> bool:
    try:
        np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError):
        return False
    return True


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return
    except OSError:
        pass
    raise InputError(f"the cache {folder} cannot be written. Set NCENTER_CACHE to another folder.")
