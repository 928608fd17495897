"""A model's estimate of its own errors. `training.calibration` fills it in."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.results.estimate import Estimate
from ncenter_torch.models.uncertainty.bonds import longest_bond
from ncenter_torch.models.uncertainty.environments import environments, n_columns
from ncenter_torch.orbitals.basis import Basis

log = logging.getLogger(__name__)

COVERAGE = 0.9
"""The share of errors that should stay within their estimate."""


@dataclass
class Numbers:
    """A model file has these in its header."""

    dipole: float | None = None
    """The dipole's error is this times the norm of the atoms' h^power."""

    charges: float | None = None
    """A charge's error is this times its atom's h^power."""

    longest_bond: float | None = None
    """A prediction whose `longest_bond` exceeds this is outside the training range."""

    delocalisation: float = 0.0
    """A frontier level's error grows with this power of the number of atoms that its orbital covers."""


class Uncertainty(nn.Module):
    """Errors grow as a power of the leverage h = xᵀ (Σ x xᵀ)⁻¹ x of an atom's environment x.

    The sum runs over the training atoms of its element, so h is small where they are dense, and large for
    surroundings that none of them had. It depends on the geometry alone, and so serves every head.

    Args:
        elements: in rising order.
        basis: the orbitals that index the model's matrix.
        numbers: the calibrated numbers that not every model has.
        as_seen: gives a structure the atomic numbers that the model sees.
    """

    whitening: Tensor  # (element, column, column): h = |W x|²
    limits: Tensor  # (element,): the leverage at which the training range ends
    power: Tensor
    scale: Tensor  # of RMSE_full
    log_scales: Tensor  # of the levels: one for each shell of each element, and last one for being occupied

    def __init__(
        self,
        elements: list[int],
        basis: Basis,
        numbers: Numbers | None = None,
        as_seen: Callable[[Atoms], Atoms] = Atoms.copy,
    ) -> None:
        super().__init__()
        self.elements, self.basis, self.numbers = elements, basis, numbers or Numbers()
        self.as_seen = as_seen
        size, n_shells = n_columns(elements), sum(len(basis.shells[z]) for z in elements)
        shapes = {"whitening": (len(elements), size, size), "limits": (len(elements),), "log_scales": (n_shells + 1,)}
        for name, shape in (shapes | {"power": (), "scale": ()}).items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))

    def estimate(self, atoms: Atoms) -> Estimate:
        atoms = self.as_seen(atoms)
        leverages, power = self.leverages(atoms), float(self.power)
        limits = _array(self.limits)[np.searchsorted(self.elements, atoms.numbers)]
        owners, shells = self.orbitals(atoms)
        return Estimate(
            error=float(self.scale) * float(leverages[owners].mean()) ** power,
            novelty=float((leverages / limits).max()) ** 0.5,
            leverages=leverages[owners],
            log_scales=_array(self.log_scales)[shells],
            occupied=float(self.log_scales[-1]),
            power=power,
            dipole=self.numbers.dipole and self.numbers.dipole * float(np.linalg.norm(leverages**power)),
            charges=None if self.numbers.charges is None else self.numbers.charges * leverages**power,
            delocalisation=self.numbers.delocalisation,
            owners=owners,
        )

    def with_bonds_checked(self, prediction: ElectronicStructure) -> ElectronicStructure:
        """Raise the novelty of a finished prediction if one of its bonds is longer than any in training."""
        limit, estimate = self.numbers.longest_bond, prediction.estimate
        if limit is None or estimate is None or (excess := longest_bond(prediction) / limit) <= 1:
            return prediction
        return replace(prediction, estimate=replace(estimate, novelty=max(estimate.novelty, excess**2)))

    def leverages(self, atoms: Atoms) -> np.ndarray:
        rows, leverages = environments(atoms, self.elements), np.empty(len(atoms))
        for element, whitening in zip(self.elements, _array(self.whitening), strict=True):
            own = atoms.numbers == element
            leverages[own] = np.square(rows[own] @ whitening.T).sum(axis=1)
        return leverages

    def orbitals(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        """Return for each atomic orbital its atom, and its shell's place in `log_scales`."""
        shells, start = {}, 0
        for z in self.elements:
            sizes = 2 * np.array(self.basis.shells[z]) + 1
            shells[z], start = start + np.repeat(np.arange(len(sizes)), sizes), start + len(sizes)
        own = [shells[z] for z in atoms.numbers.tolist()]
        return np.repeat(np.arange(len(atoms)), list(map(len, own))), np.concatenate(own)


def warn_of_novelty(names: Sequence[str], novelties: Sequence[float]) -> None:
    """Name the structure that is furthest outside the training range, if any is."""
    if outside := [(novelty, name) for novelty, name in zip(novelties, names, strict=False) if novelty > 1]:
        novelty, name = max(outside)
        others = f", as are {len(outside) - 1} more" if len(outside) > 1 else ""
        message = "%s is outside the training range (novelty %.2f)%s. Expect larger errors than estimated."
        log.warning(message, name, novelty, others)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.double().numpy(force=True)
