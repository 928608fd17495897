"""What a model says of the errors of one prediction."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """A level's bound is exp(Σ w log_scales + occupied · [is occupied]) (Σ w leverages)^power.

    The sums run over the atomic orbitals, and w is their Löwdin weight in the level's orbital.
    """

    error: float
    novelty: float
    leverages: np.ndarray
    log_scales: np.ndarray
    occupied: float
    power: float
    dipole: float | None = None
    charges: np.ndarray | None = None

    def of_levels(self, lowdin_orbitals: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        weights = lowdin_orbitals.swapaxes(-1, -2) ** 2  # (level, atomic orbital)
        scales = np.exp(weights @ self.log_scales + self.occupied * (occupations > 0))
        return scales * (weights @ self.leverages) ** self.power
