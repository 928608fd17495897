"""Finding the pairs and triples of atoms within a cutoff."""

import numpy as np
from ase import Atoms
from vesin import NeighborList

from ncenter_torch.errors import InputError

COINCIDENT = 1e-4
"""Atoms closer than this (Å) have no direction between them."""


def find_pairs(atoms: Atoms, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both directions of each pair: atoms (pair, 2), the second's cell shift, and the vectors."""
    if not np.isfinite(atoms.positions).all():
        raise InputError("its positions are not all finite.")
    periodic = atoms.pbc & atoms.cell.array.any(axis=1)
    search = NeighborList(cutoff=cutoff, full_list=True, n_threads=1)
    pairs, shifts, vectors = search.compute(atoms.positions, atoms.cell.complete().array, periodic, "PSD")
    coincident = np.abs(vectors).sum(axis=1) < COINCIDENT
    if coincident.any():
        first, second = sorted(pairs[coincident][0])
        raise InputError(f"atoms {first} and {second} are at the same position.")
    return pairs.astype(np.int64), shifts.astype(np.int64), vectors


def find_tuples(
    numbers: np.ndarray, pairs: np.ndarray, shifts: np.ndarray, vectors: np.ndarray, cutoff: float, size: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for N = 1..size, the atoms (tuple, N) and shifts (tuple, N, 3) of all sets of N close atoms.

    A set is listed once, sorted by falling atomic number, then by index, then by shift. Its first atom is in
    the home cell, and every distance in it is below the cutoff.
    """
    first, second = pairs.T
    rank = np.argsort(np.argsort(-numbers, kind="stable"))
    shift_sign = np.sign(np.sign(shifts) @ np.array([4, 2, 1]))
    ascending = np.where(first == second, shift_sign > 0, rank[first] < rank[second])
    kept = np.flatnonzero(ascending & (np.linalg.norm(vectors, axis=1) < cutoff))
    kept = kept[np.lexsort((*shifts[kept].T[::-1], rank[second[kept]], first[kept]))]
    first, second, shifts, vectors = first[kept], second[kept], shifts[kept], vectors[kept]

    found = [(np.arange(len(numbers))[:, None], np.zeros((len(numbers), 1, 3), dtype=np.int64))]
    legs = np.arange(len(first))[:, None]  # a tuple is a rising list of pairs that share their first atom
    for n_centers in range(2, size + 1):
        if n_centers > 2:
            legs = _add_leg(legs, first, vectors, cutoff)
        atoms = np.column_stack([first[legs[:, 0]], second[legs]])
        found.append((atoms, np.pad(shifts[legs], ((0, 0), (1, 0), (0, 0)))))
    return found


def _add_leg(legs: np.ndarray, first: np.ndarray, vectors: np.ndarray, cutoff: float) -> np.ndarray:
    last = legs[:, -1]
    later = np.searchsorted(first, first[last], side="right") - last - 1
    rows = np.repeat(np.arange(len(legs)), later)
    new = last[rows] + 1 + np.arange(len(rows)) - (np.cumsum(later) - later)[rows]
    close = (np.linalg.norm(vectors[legs[rows]] - vectors[new, None], axis=-1) < cutoff).all(axis=1)
    return np.column_stack([legs[rows], new])[close]
