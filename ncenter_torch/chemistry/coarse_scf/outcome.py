"""The result of a relaxation, and whether it can be trusted. Nothing here imports PySCF."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from ase.units import Hartree


@dataclass(frozen=True)
class Outcome:
    matrix: np.ndarray  # (spin, n, n)
    residual: float  # about how far one more step would move a level
    gap: float  # the smallest of any spin
    moved: float  # how far an orbital's occupation, between 0 and 2, is from that in the coarse SCF

    MAX_RESIDUAL: ClassVar = 1e-4
    MIN_GAP: ClassVar = 0.015
    MAX_MOVED: ClassVar = 0.7

    def doubt(self) -> str | None:
        """Return what is wrong, if anything."""
        if not self.residual < self.MAX_RESIDUAL:
            return (
                f"its relaxation did not converge, and still moves by {1000 * Hartree * self.residual:.3g} meV a step"
            )
        if self.gap < self.MIN_GAP:
            return f"its gap is only {Hartree * self.gap:.2f} eV, so its relaxation fills some levels in part"
        if self.moved > self.MAX_MOVED:
            return "its electrons are in other orbitals than those of the coarse SCF"
        return None
