"""Paths through the Brillouin zone."""

import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.dft.kpoints import BandPath, parse_path_string
from ase.lattice import celldiff

from ncenter_torch.chemistry.lattice import zone_box
from ncenter_torch.data.structures.text import read_text
from ncenter_torch.errors import InputError

MAX_POINTS = 100_000

_WITHOUT_SYMMETRY = "TRI", "MCL", "MCLC", "OBL"
_STRAINS = 0.05, 0.1, 0.15, 0.2  # as ASE's tolerances. The last is a strain of about 7%


class KPath(NamedTuple):
    kpoints: np.ndarray  # (k, 3), fractional
    distances: np.ndarray  # (k,): along the path, in 1/Å. Where it jumps, two points have the same
    corners: np.ndarray  # the distances of the named points
    names: list[str]

    def named(self) -> dict[str, np.ndarray]:
        """Return the k-point of each name."""
        at_corners = np.isclose(self.distances[:, None], self.corners, rtol=0, atol=1e-9).any(axis=1)
        return {name: kpoint for name, kpoint in zip(self.names, self.kpoints[at_corners], strict=False) if name}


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
    special = _special_points(cell, box.pbc[axes], {name for run in wanted for name in run})
    if special is None:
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


def _special_points(cell: Cell, pbc: Any, names: set[str]) -> BandPath | None:
    """Return points that have these names. A cell that a strain has left without symmetry keeps its ideal ones."""
    own = cell.bandpath(npoints=0, pbc=pbc)
    fits = names <= own.special_points.keys()
    if not names or (fits and cell.get_bravais_lattice(pbc=pbc).name not in _WITHOUT_SYMMETRY):
        return own
    unit = Cell(cell / cell.uncomplete(pbc).complete().volume ** (1 / pbc.sum()))  # ASE's tolerance depends on the size
    found: list[tuple[int, float, BandPath]] = []
    for tolerance in _STRAINS:
        with suppress(RuntimeError, ValueError):
            lattice = unit.get_bravais_lattice(tolerance, pbc=pbc)
            is_standard = celldiff(lattice.tocell(), unit.uncomplete(pbc)) < tolerance  # so it keeps the usual points
            ideal = lattice.bandpath(npoints=0) if is_standard else unit.bandpath(npoints=0, pbc=pbc, eps=tolerance)
            if names <= ideal.special_points.keys():
                found.append((len(lattice.parameters), -tolerance, ideal))
    return min(found)[2] if found else own if fits else None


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
