"""The box and the k-mesh in which a crystal is computed. Nothing here imports PySCF."""

import math
from itertools import count

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from ncenter_torch.chemistry.checks import MIN_VACUUM, unwrapping_shifts
from ncenter_torch.errors import InputError

Mesh = tuple[int, ...]


def in_box(atoms: Atoms, reach: float) -> Atoms:
    """Return a copy that is periodic only where atoms within `reach` (Å) connect its cells.

    The other cell vectors stand at right angles to those, and leave a little more than `reach` of vacuum.
    """
    periodic, positions = atoms.pbc & atoms.cell.array.any(axis=1), atoms.get_positions()
    for axis, reciprocal in zip(np.flatnonzero(periodic), np.linalg.pinv(atoms.cell[periodic]).T, strict=True):
        shifts = unwrapping_shifts(positions @ reciprocal, reach * np.linalg.norm(reciprocal))
        if shifts is not None:
            positions += np.outer(shifts, atoms.cell[axis])
            periodic[axis] = False
    cell = atoms.cell.array * periodic[:, None]
    normals = np.linalg.svd(cell)[2][periodic.sum() :]
    cell[~periodic] = normals * (np.ptp(positions @ normals.T, axis=0) + reach + 1)[:, None]
    return Atoms(atoms.numbers, positions, cell=cell, pbc=periodic)


def zone_box(atoms: Atoms) -> Atoms:
    """Return the box whose periodic directions span the Brillouin zone: those with the least vacuum."""
    boxes = (in_box(atoms, MIN_VACUUM * 1.3**n) for n in range(30))
    return next((box for box in boxes if box.pbc.any()), None) or in_box(atoms, MIN_VACUUM)


def k_mesh(box: Atoms, reach: float, wanted: Mesh | None = None) -> Mesh:
    """Return `wanted`, or else a mesh on which all blocks H(T) within `reach` can be told apart.

    A mesh cannot tell T from T plus a vector of its supercell, so those must be longer than twice the reach.
    """
    meshes = (spanning(box, 2 * reach + extra) for extra in count())
    even = (tuple(n + n % 2 if n > 1 else n for n in mesh) for mesh in meshes)
    enough = next(mesh for mesh in even if _shortest_vector(box, mesh) >= 2 * reach)
    if wanted is None:
        return enough
    mesh = tuple(n if periodic else 1 for n, periodic in zip(wanted, box.pbc, strict=True))
    if (length := _shortest_vector(box, mesh)) < 2 * reach:
        raise InputError(
            f"kmesh={_text(wanted)} is too coarse: it tells pairs apart up to {length / 2:.1f} Å, but the pair "
            f"cutoff of this basis is {reach:g} Å. kmesh={_text(enough)} would do, and kmesh=null chooses."
        )
    return mesh


def spanning(atoms: Atoms, length: float) -> Mesh:
    """Return how many cells it takes to span `length` (Å) along each periodic direction, and 1 along the others."""
    sides = zip(atoms.cell.lengths(), atoms.pbc, strict=True)
    return tuple(math.ceil(length / side) if periodic and side else 1 for side, periodic in sides)


def mesh_points(mesh: Mesh) -> np.ndarray:
    """Return the fractional k-points (k, 3) of a mesh that contains Γ, in the order of an FFT."""
    return np.indices(mesh).reshape(3, -1).T / mesh


def half_of(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return one of each k and -k, as places in `mesh_points`, and for every point which of those stands for it."""
    opposite = np.array(np.ravel_multi_index(tuple(-np.indices(mesh).reshape(3, -1)), mesh, mode="wrap"))
    return np.unique(np.minimum(np.arange(len(opposite)), opposite), return_inverse=True)


def _shortest_vector(box: Atoms, mesh: Mesh) -> float:
    reduced = minkowski_reduce(box.cell.array * np.array(mesh)[:, None], box.pbc)[0]
    return float(np.linalg.norm(reduced[box.pbc], axis=1).min(initial=np.inf))


def _text(mesh: Mesh) -> str:
    return f"[{','.join(map(str, mesh))}]"
