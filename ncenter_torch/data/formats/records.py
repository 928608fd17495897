"""What every format's reader gives."""

import re
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ncenter_torch.data.formats.conventions import Notation
from ncenter_torch.errors import InputError

MAX_L = 10
"""The highest angular momentum that a shell may claim."""

Radial = dict[int, list[list[Any]]]
"""Atomic number -> its shells, each [l, [exponent, coefficient, ...], ...]."""


@dataclass(frozen=True)
class Record:
    """One structure as its file has it: nothing is reordered, rescaled or checked yet."""

    name: str
    """What messages call it."""

    atoms: Atoms
    matrix: np.ndarray
    overlap: np.ndarray | None = None
    energy: float | None = None
    shells: dict[int, tuple[int, ...]] | None = None
    """The l of each element's shells in the file's order, if it lists them."""

    core_electrons: dict[int, int] | None = None
    """The electrons inside each element's ECP, if the file tells."""

    radial: Radial | None = None
    """The basis functions themselves, if the file has them."""

    n_orbitals: int | None = None
    """How many orbitals the matrix was rebuilt from, if the file holds those instead of it."""


@dataclass(frozen=True)
class BlockRecord:
    """The same for a periodic file. Its matrices map (i, j, T₁, T₂, T₃) to a block, in one direction or in both."""

    name: str
    atoms: Atoms
    shells: dict[int, tuple[int, ...]]
    matrix: dict[tuple[int, ...], np.ndarray]
    overlap: dict[tuple[int, ...], np.ndarray]
    fermi_level: float | None = None
    n_electrons: float | None = None
    valence: dict[int, int] = field(default_factory=dict)
    """Each element's electrons, as far as the file tells."""

    overlap_threshold: float | None = None


class Example(NamedTuple):
    numbers: np.ndarray
    read: Callable[[], BlockRecord]


@dataclass(frozen=True)
class Contents:
    """A recognised file, whose records are read one at a time."""

    format: str
    files: list[Path]
    records: Callable[[], Generator[Record | BlockRecord, None, None]]
    notation: Notation
    """What the format normally uses."""

    theory: dict[str, Any] = field(default_factory=dict)
    """The fields of `Theory` that the file or its format states."""

    likely_bases: tuple[str, ...] = ()
    """Further bases to try, if the user names none."""

    skipped_rows: list[int] = field(default_factory=list)
    """The rows that `records` has left out so far."""

    examples: Callable[[], list[Example]] = list
    """Gives one structure of each composition, if the format's basis leaves the electrons open."""


def checked_shells(ls: Any) -> tuple[int, ...]:
    shells = tuple(map(int, ls))
    if not shells or not 0 <= min(shells) <= max(shells) <= MAX_L:
        raise InputError(f"an element's shells must have l from 0 to {MAX_L}, but have {list(shells[:20])}.")
    return shells


def natural_order(name: str) -> list[int | str]:
    """A sort key that puts 9 before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def starts_with(path: Path, signature: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(signature)) == signature
    except OSError:
        return False


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn whatever a parser or a library raises over a stranger's bytes into an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is truncated or damaged ({type(error).__name__}: {error}).") from None
