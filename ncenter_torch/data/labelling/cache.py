"""Arrays computed for each structure in parallel, and kept on disk under a hash of what determines them."""

import hashlib
import os
import re
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing
from dataclasses import astuple, dataclass, replace
from itertools import repeat
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ase import Atoms
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ncenter_torch.chemistry.checks import PERIODIC, as_molecule, is_magnetic
from ncenter_torch.chemistry.room import pyscf_within_memory
from ncenter_torch.chemistry.state import charge_of, field_of, moments_of, spin_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.labelling.workers import affordable_workers, run_in_workers
from ncenter_torch.errors import InputError, about
from ncenter_torch.files import atomic
from ncenter_torch.settings import require_count


@dataclass(frozen=True)
class Calculation:
    """An array that depends only on a structure and a level of theory, and perhaps on one more array."""

    folder: str
    """Its place in the cache. The name ends in a version, to be raised when the results change."""

    description: str
    function: Callable[..., np.ndarray]
    """Takes the structure, the theory and any given array. It is at module level, so that workers can import it."""

    min_parallel: int
    """Fewer structures than this do not repay starting workers."""

    n_matrices: int = 1
    memory: Callable[[Atoms, Theory], float] | None = None
    """Estimates the bytes that one structure takes."""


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
    given: Iterable[np.ndarray] | None = None,
) -> list[Path]:
    """Return the .npy file of each structure's result, after computing those that are absent or damaged.

    `given` has a further argument for each structure. Those wait on disk, so that memory does not grow with them.
    """
    if workers is not None:
        require_count("workers", workers)
    folder = cache_folder(cache_dir) / calculation.folder
    paths: list[Path] = []
    jobs: dict[Path, _Job] = {}
    with ExitStack() as stack:
        waiting = None
        for atoms, array in zip(map(_essentials, structures), repeat(None) if given is None else given, strict=False):
            key = _key(atoms, theory, array)
            paths.append(path := folder / key[:2] / f"{key}.npy")
            if path in jobs or _is_whole(path):
                continue
            if not jobs:
                _require_writable(folder)
            argument = None
            if array is not None:
                waiting = waiting or Path(stack.enter_context(TemporaryDirectory(dir=folder)))
                np.save(argument := waiting / path.name, array)
            jobs[path] = _Job(calculation.function, atoms, theory, argument, path)
        if jobs:
            _run(calculation, list(jobs.values()), workers, progress, len(paths))
    return paths


@dataclass(frozen=True)
class _Job:
    function: Callable[..., np.ndarray]
    atoms: Atoms
    theory: Theory
    argument: Path | None
    result: Path

    def __call__(self) -> None:
        with about(self.atoms.get_chemical_formula()):
            values = self.function(self.atoms, self.theory, *([np.load(self.argument)] if self.argument else []))
        with atomic(self.result, overwrite=True) as temporary:
            np.save(temporary, values)


def _run(calculation: Calculation, jobs: list[_Job], workers: int | None, progress: bool, total: int) -> None:
    """Start a worker for each core, but no more than there is memory for."""
    if len(jobs) < calculation.min_parallel:
        finished = _run_here(jobs)
    else:
        if workers is None:
            largest = max(jobs, key=lambda job: len(job.atoms))
            workers = affordable_workers(calculation.memory(largest.atoms, largest.theory) if calculation.memory else 0)
        finished = run_in_workers(jobs, min(workers, len(jobs)))
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=Console(stderr=True), disable=not progress, redirect_stdout=False)
    with closing(finished), bar:
        task = bar.add_task(calculation.description, total=total, completed=total - len(jobs))
        for _ in finished:
            bar.advance(task)


def _run_here(jobs: list[_Job]) -> Generator[None, None, None]:
    with pyscf_within_memory():
        for job in jobs:
            job()
            yield


def _essentials(atoms: Atoms) -> Atoms:
    """Return only what a calculation depends on. A calculator or `info` may not survive a pickle."""
    info = {"charge": charge_of(atoms), "spin": spin_of(atoms), "field": field_of(atoms)}
    atoms = as_molecule(atoms)
    cell = atoms.cell.array * atoms.pbc[:, None]
    moments = moments_of(atoms) if is_magnetic(atoms) else None
    info |= {"spin": 0, PERIODIC: True} if cell.any() else {}
    return Atoms(atoms.numbers, atoms.positions, cell=cell, pbc=cell.any(axis=1), info=info, magmoms=moments)


def _key(atoms: Atoms, theory: Theory, given: np.ndarray | None = None) -> str:
    if theory.is_hartree_fock:
        theory = replace(theory, method="hf", grid_level=0)
    if theory.ecp == "auto" and re.search("qavg|ccecp|minao|^unc", theory.basis):
        theory = replace(theory, ecp="own")  # under "auto", release 1 cached some of these with all electrons
    level, lattice = (astuple(theory), [atoms.cell.array]) if atoms.pbc.any() else (astuple(theory)[:-1], [])
    state = level, atoms.numbers.tolist(), atoms.info["charge"], atoms.info["spin"]
    if lattice:  # release 1 mirrored the cell shifts of some left-handed cells
        state = (*level, 2), *state[1:]
    vectors = np.vstack([atoms.positions, atoms.info["field"], *lattice]) + 0.0  # turns -0.0 into 0.0
    arrays = (array for array in (atoms.arrays.get("initial_magmoms"), given) if array is not None)
    further = b"".join((array.round(9) + 0.0).astype("<f8").tobytes() for array in arrays)  # blind to rounding errors
    return hashlib.sha256(repr(state).encode() + vectors.astype("<f8").tobytes() + further).hexdigest()[:32]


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
