"""Telling a broken bond from two molecules that touch, which the geometry alone cannot."""

import numpy as np
from ase.data import covalent_radii

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.orbitals.sparse import orbital_starts

LEAST_INDEX = 0.6
"""Atoms with a larger Wiberg index share a pair of electrons. In a closed shell that holds at any distance, while the
ends of a nitro group or of ozone stay below it."""


def longest_bond(entry: ElectronicStructure) -> float:
    """Return the largest length of a closed shell's bonds, as a ratio to the sum of two covalent radii."""
    numbers, occupied = entry.atoms.numbers, entry.lowdin_orbitals[:, : entry.n_occupied]
    starts = orbital_starts(numbers, entry.basis)[:-1]
    indices = np.add.reduceat(np.add.reduceat(np.square(2 * occupied @ occupied.T), starts), starts, axis=1)
    ratios = entry.atoms.get_all_distances() / np.add.outer(covalent_radii[numbers], covalent_radii[numbers])
    return float(ratios[indices > LEAST_INDEX].max(initial=0))
