"""The errors of predicted matrices: the paper's, and those that the neural-network literature quotes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase.units import Hartree

from ncenter_torch.chemistry.results.electronic_structure import HAMILTONIANS
from ncenter_torch.chemistry.results.estimate import Estimate

MEV = 1000 * Hartree
"""One Hartree in meV."""


@dataclass(frozen=True)
class Levels:
    """The predicted and the reference orbital energies of one structure, in Hartree."""

    predicted: np.ndarray
    reference: np.ndarray
    n_occupied: int

    @property
    def errors(self) -> np.ndarray:
        return self.predicted - self.reference

    @property
    def gaps(self) -> tuple[float, float] | None:
        """The predicted and the reference HOMO-LUMO gap, unless all levels are full or all are empty."""
        lumo = self.n_occupied
        if not 0 < lumo < len(self.reference):
            return None
        return self.predicted[lumo] - self.predicted[lumo - 1], self.reference[lumo] - self.reference[lumo - 1]


@dataclass
class Evaluation:
    """What is kept of each structure's errors. The matrices themselves are let go."""

    target: str = ""
    levels: list[Levels] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)
    """Summed squares of the error matrix, over the number of orbitals."""

    block_squares: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """The same for each block, summed over the structures."""

    band_errors: list[float] = field(default_factory=list)
    zero_shifts: list[float] = field(default_factory=list, kw_only=True)
    doubtful_bands: list[float] = field(default_factory=list, kw_only=True)
    element_errors: list[float] = field(default_factory=list)
    similarities: list[float] = field(default_factory=list)
    within_estimate: list[bool] = field(default_factory=list)
    levels_within_estimate: list[float] = field(default_factory=list)
    outside_range: list[bool] = field(default_factory=list)

    def metrics(self) -> dict[str, Any]:
        """Return the figures of metrics.json. One that the target does not determine is None.

        Every structure counts the same, whatever its size. RMSE_full divides a matrix's summed squares by
        its N orbitals, not by its N² elements, and its square is the sum of the blocks' squares. Each spin of
        an open shell counts as one structure.
        """
        energies = self.target in HAMILTONIANS
        errors = [levels.errors for levels in self.levels]
        occupied = [levels.errors[: levels.n_occupied] for levels in self.levels if levels.n_occupied]
        gaps = [pair[0] - pair[1] for levels in self.levels if (pair := levels.gaps)]
        metrics: dict[str, Any] = {
            "rmse_full_mev": _root_mean(self.squares, MEV) if energies else None,
            "rmse_eps_mev": _root_mean([np.mean(error**2) for error in errors], MEV),
            "mae_eps_mev": _mean([np.abs(error).mean() for error in errors], MEV),
            "rmse_gap_mev": _root_mean([gap**2 for gap in gaps], MEV),
            "mae_gap_mev": _mean([abs(gap) for gap in gaps], MEV),
            "mae_occupied_mev": _mean([np.abs(error).mean() for error in occupied], MEV),
            "mae_element_uha": _mean(self.element_errors, 1e6) if energies else None,
            "orbital_similarity": _mean(self.similarities),
            "coverage": _mean(self.within_estimate),
            "coverage_levels": _mean(self.levels_within_estimate),
            "outside_range": _mean(self.outside_range),
        }
        if self.band_errors:
            metrics["mae_bands_mev"] = _mean(self.band_errors, MEV)
            metrics |= {"mae_zero_mev": _mean(self.zero_shifts, MEV), "doubtful_bands": _mean(self.doubtful_bands)}
        if not energies:
            metrics |= {"rmse_full": _root_mean(self.squares), "mae_element": _mean(self.element_errors)}
        return metrics | {"block_rmse_mev" if energies else "block_rmse": self.block_rmse()}

    def block_rmse(self) -> dict[str, float]:
        """Return each block's RMSE, the largest first: in meV for a Hamiltonian, else a plain number."""
        unit = MEV if self.target in HAMILTONIANS else 1.0
        ranked = sorted(self.block_squares.items(), key=lambda item: -item[1])
        return {label: unit * (total / len(self.squares)) ** 0.5 for label, total in ranked}

    def add_coverage(self, estimate: Estimate, error: float) -> None:
        self.within_estimate.append(error <= estimate.error)
        self.outside_range.append(estimate.novelty > 1)


def _mean(values: Sequence[float], unit: float = 1.0) -> float | None:
    return unit * float(np.mean(values)) if values else None


def _root_mean(squares: Sequence[float], unit: float = 1.0) -> float | None:
    return unit * float(np.mean(squares)) ** 0.5 if squares else None


def merge(evaluations: Iterable[Evaluation]) -> Evaluation:
    """Join the evaluations of different structures, such as those of several ranks."""
    whole = Evaluation()
    for each in evaluations:
        whole.target = each.target or whole.target
        for label, squares in each.block_squares.items():
            whole.block_squares[label] += squares
        for name, values in vars(each).items():
            if isinstance(values, list):
                getattr(whole, name).extend(values)
    return whole
