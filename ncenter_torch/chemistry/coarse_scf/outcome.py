"""The result of a relaxation, and whether it can be trusted. Nothing here imports PySCF."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from ase.units import Hartree

if TYPE_CHECKING:
    from ncenter_torch.chemistry.coarse_scf.filling import Filling


@dataclass(frozen=True)
class Outcome:
    matrix: np.ndarray  # (spin, n, n)
    residual: float  # about how far one more step would move a level
    gap: float  # the smallest of any spin
    moved: float  # how far an orbital's occupation, between 0 and 2, is from that in the coarse SCF

    MAX_RESIDUAL: ClassVar = 1e-4
    MIN_GAP: ClassVar = 0.015
    MAX_MOVED: ClassVar = 0.15

    @classmethod
    def of(
        cls, matrix: np.ndarray, residual: float, fillings: list["Filling"], coarse_density: np.ndarray
    ) -> "Outcome":
        change = np.stack([filling.density() for filling in fillings]) - coarse_density
        moved = float(np.linalg.norm(change, axis=(1, 2)).max())  # a bound, which mostly is enough
        if moved > cls.MAX_MOVED:
            moved = float(np.abs(np.linalg.eigvalsh(change)).max())
        return cls(matrix, residual, min(filling.gap for filling in fillings), moved)

    def doubt(self) -> str | None:
        """Return what is wrong, if anything."""
        if not self.residual < self.MAX_RESIDUAL:
            return (
                f"its relaxation did not converge, and still moves by {1000 * Hartree * self.residual:.3g} meV a step"
            )
        if self.gap < self.MIN_GAP:
            return f"its relaxation has a gap of only {Hartree * self.gap:.2f} eV, and fills some levels in part"
        if self.moved > self.MAX_MOVED:
            return "its electrons are in other orbitals than those of the coarse SCF"
        return None
