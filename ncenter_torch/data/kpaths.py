"""Paths through the Brillouin zone."""

import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.dft.kpoints import parse_path_string

from ncenter_torch.chemistry.lattice import zone_box
from ncenter_torch.data.structures.text import read_text
from ncenter_torch.errors import InputError

MAX_POINTS = 100_000


class KPath(NamedTuple):
    kpoints: np.ndarray  # (k, 3), fractional
    distances: np.ndarray  # (k,): along the path, in 1/Å. Where it jumps, two points have the same
    corners: np.ndarray  # the distances of the named points
    names: list[str]


class Segment(NamedTuple):
    n_points: int
    start: np.ndarray
    end: np.ndarray
    names: tuple[str, str]


def standard_path(atoms: Atoms, n_points: int = 240, names: str | None = None) -> KPath:
    """Return ASE's path for this lattice, or the one through these special points. A comma is a jump."""
    box = zone_box(atoms)
    axes = np.argsort(~box.pbc, kind="stable")  # ASE wants a sheet in the xy plane
    cell = Cell.fromcellpar(Cell(box.cell[axes]).cellpar())
    wanted = parse_path_string(re.sub(r"[-\s]", "", re.sub("(?i)gamma|Γ", "G", names or "")).replace("|", ","))
    for tolerance in (2e-4, 0.15) if names else (2e-4,):  # a strained cell keeps the names of the ideal one
        special = cell.bandpath(npoints=0, pbc=box.pbc[axes], eps=tolerance)
        if {name for run in wanted for name in run} <= special.special_points.keys():
            break
    else:
        known = ", ".join(cell.bandpath(npoints=0, pbc=box.pbc[axes]).special_points)
        raise InputError(f"the path {names} is neither a file nor made of this lattice's special points: {known}.")
    points = {name: point[np.argsort(axes)] for name, point in special.special_points.items()}
    runs = wanted if names else parse_path_string(special.path)
    segments = [Segment(0, points[a], points[b], (a, b)) for run in runs for a, b in pairwise(run)]
    return _along(segments, box, n_points)


def read_k_path(path: Path, atoms: Atoms, n_points: int | None = None) -> KPath:
    """Read DeepH's K_PATH. Each line is a segment: its number of points, its two ends, and their names."""
    segments = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        if words := line.partition("#")[0].split():
            try:
                count, ends = int(words[0]), np.array(words[1:7], dtype=float).reshape(2, 3)
                if not (0 < count <= MAX_POINTS and np.isfinite(ends).all()):
                    raise ValueError(line)
            except ValueError:
                raise InputError(
                    f"line {number} of {path} should be a number of points, six coordinates and two names, "
                    f"but is {line.strip()[:60]!r}."
                ) from None
            first, second, *_ = *words[7:], "", ""
            segments.append(Segment(count, ends[0], ends[1], (first, second)))
    return _along(segments, atoms, n_points)


def _along(segments: list[Segment], atoms: Atoms, n_points: int | None) -> KPath:
    """With `n_points`, the segments share those by their lengths, and else they have their own."""
    lengths = np.array(
        [2 * np.pi * np.linalg.norm((own.end - own.start) @ atoms.cell.reciprocal()) for own in segments]
    )
    if not lengths.sum():
        raise InputError("a path needs at least two different k-points.")
    ends = np.append(0, lengths.cumsum())
    steps = np.diff(np.round(ends / ends[-1] * ((n_points or 0) - 1))).astype(int)
    kpoints: list[np.ndarray] = []
    distances, corners, names = [], [], list[str]()
    for number, own in enumerate(segments):
        goes_on = int(bool(kpoints) and np.allclose(kpoints[-1], own.start))
        shares = np.linspace(0, 1, 1 + max(steps[number] if n_points else own.n_points - 1, 1))[goes_on:]
        kpoints += list(own.start + shares[:, None] * (own.end - own.start))
        distances += list(ends[number] + shares * lengths[number])
        corners += list(ends[number + goes_on : number + 2])
        names += own.names[goes_on:]
    return KPath(np.array(kpoints), np.array(distances), np.array(corners), names)
