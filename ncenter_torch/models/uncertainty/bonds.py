"""Telling a broken bond from two molecules that touch, which the geometry alone cannot."""

import numpy as np
from ase.data import covalent_radii

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.orbitals.sparse import orbital_starts

LEAST_INDEX = 0.6
"""Atoms with a larger Wiberg index share a pair of electrons. In a closed shell that holds at any distance."""

MULTIPLE_INDEX = 1.25
"""Two such bonds in a row, as in an azide or in ozone, give their ends a large index too, but no bond."""


def longest_bond(entry: ElectronicStructure) -> float:
    """Return the largest length of a closed shell's bonds, as a ratio to the sum of two covalent radii."""
    numbers, occupied = entry.atoms.numbers, entry.lowdin_orbitals[:, : entry.n_occupied]
    starts = orbital_starts(numbers, entry.basis)[:-1]
    indices = np.add.reduceat(np.add.reduceat(np.square(2 * occupied @ occupied.T), starts), starts, axis=1)
    ratios = entry.atoms.get_all_distances() / np.add.outer(covalent_radii[numbers], covalent_radii[numbers])
    np.fill_diagonal(indices, 0)
    multiple = indices > MULTIPLE_INDEX
    is_bond = (indices > LEAST_INDEX) & ~(multiple @ multiple)
    return float(ratios[is_bond].max(initial=0))
