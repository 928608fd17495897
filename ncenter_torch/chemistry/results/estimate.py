"""What a model says of the errors of one prediction."""

from dataclasses import dataclass

import numpy as np
from ase.units import Hartree

FRONTIER_WIDTH = 1 / Hartree
"""Levels within about this of the HOMO or the LUMO count as frontier levels."""


@dataclass(frozen=True)
class Estimate:
    """A level's bound is exp(Σ w log_scales + occupied · [is occupied]) (Σ w leverages)^power.

    The sums run over the atomic orbitals, and w is their Löwdin weight in the level's orbital. The bound of a
    frontier level also has the factor n^delocalisation, where n is the number of atoms that its orbital covers.
    """

    error: float
    novelty: float
    leverages: np.ndarray
    log_scales: np.ndarray
    occupied: float
    power: float
    dipole: float | None = None
    charges: np.ndarray | None = None
    delocalisation: float = 0.0
    owners: np.ndarray | None = None
    """The atom of each atomic orbital."""

    def of_levels(
        self, lowdin_orbitals: np.ndarray, occupations: np.ndarray, levels: np.ndarray | None = None
    ) -> np.ndarray:
        weights = lowdin_orbitals.swapaxes(-1, -2) ** 2  # (level, atomic orbital)
        scales = np.exp(weights @ self.log_scales + self.occupied * (occupations > 0))
        if self.delocalisation and self.owners is not None and levels is not None:
            exponents = self.delocalisation * _nearness_to_gap(levels, occupations > 0)
            scales = scales * atoms_covered(lowdin_orbitals, self.owners) ** exponents
        return scales * (weights @ self.leverages) ** self.power


def atoms_covered(lowdin_orbitals: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Return each orbital's participation ratio 1 / Σ w², where w is its weight on an atom."""
    on_atoms = lowdin_orbitals.swapaxes(-1, -2) ** 2 @ np.eye(owners.max() + 1)[owners]
    return 1 / np.square(on_atoms).sum(axis=-1)


def _nearness_to_gap(levels: np.ndarray, is_occupied: np.ndarray) -> np.ndarray:
    """Return 1 for the HOMO and the LUMO, and less and less for the levels beyond them."""
    homo, lumo = levels.max(where=is_occupied, initial=-np.inf), levels.min(where=~is_occupied, initial=np.inf)
    return np.exp(-np.where(is_occupied, homo - levels, levels - lumo) / FRONTIER_WIDTH)
