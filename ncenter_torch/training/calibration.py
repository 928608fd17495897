"""Fitting a model's error estimate to the errors of structures that its weights have not seen.

Its statistics are one sum, of Gram matrices, and lists with an item for each structure.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.results.estimate import atoms_covered
from ncenter_torch.data.dataset import Dataset
from ncenter_torch.errors import InputError
from ncenter_torch.evaluation.metrics import matrix_error
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.models.uncertainty.bonds import longest_bond
from ncenter_torch.models.uncertainty.environments import environments, n_columns
from ncenter_torch.models.uncertainty.estimator import COVERAGE, Numbers, Uncertainty
from ncenter_torch.training import ranks

RIDGE = 1e-4
"""Added to the Gram matrices. Differences between environments below its root do not count as new."""

RANGE_QUANTILE, RANGE_MARGIN = 0.99, 2.0
"""The training range ends at this multiple of this quantile of the training structures' own leverages."""

BOND_QUANTILE = 0.998
"""It also ends at this quantile of their longest bonds."""

_TINY = 1e-14  # keeps the logarithm of an exact prediction finite

Pair = tuple[ElectronicStructure, ElectronicStructure]


class _Observation(NamedTuple):
    """The errors of one held-out structure, and what is to explain them. All but `composition` are logarithms."""

    error: float
    leverage: float
    level_errors: np.ndarray
    level_leverages: np.ndarray
    composition: np.ndarray  # (level, shell + 1): its orbital's weight on each shell, and whether it is occupied
    observables: "_Observables | None"


class _Observables(NamedTuple):
    leverages: np.ndarray  # of the atoms
    dipole_error: float
    charge_errors: np.ndarray


def calibrate(
    model: MatrixModel,
    fitted: Sequence[Atoms],
    seen: Sequence[Atoms],
    held_out: Iterable[Pair],
    earlier: Uncertainty | None = None,
) -> None:
    """Give `model` its error estimate.

    Args:
        fitted: the structures that `model` was fitted to.
        held_out: (predicted, reference) for other structures than `seen`, by a model fitted to `seen`.
        earlier: the estimate of the model that was fine-tuned. What `calibrate_for_large` found in it carries over.
    """
    uncertainty = model.new_uncertainty()
    fitted, seen = (list(map(model.as_seen, own)) for own in (fitted, seen))
    fit_whitening(uncertainty, seen)
    uncertainty.whitening *= (len(seen) / len(fitted)) ** 0.5  # more data lower leverages, but not always errors
    observations = ranks.gather([_observe(uncertainty, *pair) for pair in held_out])
    _fit_errors(uncertainty, [observation for part in observations for observation in part])
    fit_whitening(uncertainty, fitted)
    _fit_limits(uncertainty, fitted)
    if earlier:
        uncertainty.numbers.longest_bond = earlier.numbers.longest_bond
        uncertainty.numbers.delocalisation = earlier.numbers.delocalisation
    model.set_uncertainty(uncertainty)


def calibrate_for_large(model: MatrixModel, training: Dataset, held_out: Sequence[Pair]) -> None:
    """Give a model of small closed shells an error estimate that also serves larger and stretched ones.

    Args:
        held_out: (predicted, reference). The largest third should be larger than the training structures.
    """
    seen = training.structures()
    calibrate(model, seen, seen, held_out)
    uncertainty = model.uncertainty
    assert uncertainty is not None
    largest = sorted(held_out, key=lambda pair: len(pair[0].atoms))[2 * len(held_out) // 3 :]
    uncertainty.numbers.delocalisation = fit_delocalisation(uncertainty, largest)
    uncertainty.numbers.longest_bond = round(float(np.quantile(list(map(longest_bond, training)), BOND_QUANTILE)), 3)
    model.set_uncertainty(uncertainty)


def fit_delocalisation(uncertainty: Uncertainty, held_out: Sequence[Pair]) -> float:
    """Return the `Numbers.delocalisation` at which the share `COVERAGE` of the HOMOs and LUMOs keep their bounds.

    Over a conjugated system the errors of the elements add up. The fit to all levels misses that: few are of this kind.
    """
    needed = []
    for predicted, reference in held_out:
        estimate, orbitals = uncertainty.estimate(predicted.atoms), predicted.lowdin_orbitals
        errors = np.abs(predicted.orbital_energies - reference.orbital_energies)
        excess = np.log((errors + _TINY) / estimate.of_levels(orbitals, predicted.occupations))
        exponents = excess / np.log(atoms_covered(orbitals, uncertainty.orbitals(predicted.atoms)[0]) + 1e-9)
        needed.append(exponents[predicted.n_occupied - 1 : predicted.n_occupied + 1])
    return round(float(np.quantile(np.concatenate(needed), _share(len(held_out))).clip(0, 1)), 3)


def fit_whitening(uncertainty: Uncertainty, structures: Sequence[Atoms]) -> None:
    """Fit the leverages. They need no labels, and already settle which structure's estimated error is the larger."""
    grams = np.zeros(uncertainty.whitening.shape)
    for atoms in structures:
        rows = environments(atoms, uncertainty.elements)
        for gram, element in zip(grams, uncertainty.elements, strict=True):
            own = rows[atoms.numbers == element]
            gram += own.T @ own
    factors = np.linalg.cholesky(grams + RIDGE * np.eye(n_columns(uncertainty.elements)))
    uncertainty.whitening.copy_(torch.from_numpy(np.linalg.inv(factors)))


def _fit_limits(uncertainty: Uncertainty, structures: Sequence[Atoms]) -> None:
    """A training structure's leverages are taken as if it had been left out: H (1 - H)⁻¹ among its atoms."""
    largest: list[list[float]] = [[] for _ in uncertainty.elements]
    for atoms in structures:
        rows = environments(atoms, uncertainty.elements)
        for found, element, whitening in zip(largest, uncertainty.elements, uncertainty.whitening.numpy(), strict=True):
            if len(own := rows[atoms.numbers == element] @ whitening.T):
                found.append(np.linalg.inv(np.eye(len(own)) - own @ own.T).diagonal().max() - 1)
    limits = [RANGE_MARGIN * np.quantile(found, RANGE_QUANTILE) if found else 1.0 for found in largest]
    uncertainty.limits.copy_(torch.tensor(limits))


def _observe(uncertainty: Uncertainty, predicted: ElectronicStructure, reference: ElectronicStructure) -> _Observation:
    atoms = uncertainty.as_seen(predicted.atoms)
    (owners, shells), of_atoms = uncertainty.orbitals(atoms), uncertainty.leverages(atoms)
    leverages, observables = of_atoms[owners], None
    with suppress(InputError):  # no density, or no integrals of its basis
        dipole, charges = predicted.dipole - reference.dipole, predicted.mulliken_charges - reference.mulliken_charges
        observables = _Observables(of_atoms, float(np.linalg.norm(dipole)), np.abs(charges))
    weights, errors, occupied = np.empty((0, len(owners))), np.empty(0), np.empty(0)
    with suppress(InputError):  # no levels: it is no Hamiltonian, or it lacks an overlap or a count of electrons
        alike = replace(predicted, known_overlap=reference.known_overlap)  # the overlap sets the number of levels
        orbitals, occupied = alike.lowdin_orbitals, np.sign(alike.occupations.ravel())
        weights = orbitals.swapaxes(-1, -2).reshape(-1, len(owners)) ** 2
        errors = np.abs(alike.orbital_energies - reference.orbital_energies).ravel()
    return _Observation(
        error=np.log(matrix_error(predicted, reference) + _TINY),
        leverage=np.log(leverages.mean()),
        level_errors=np.log(errors + _TINY),
        level_leverages=np.log(weights @ leverages),
        composition=np.column_stack([weights @ np.eye(len(uncertainty.log_scales) - 1)[shells], occupied]),
        observables=observables,
    )


def _share(n_structures: int) -> float:
    """As in conformal prediction: few structures, more caution."""
    return min(1, COVERAGE * (1 + 1 / n_structures))


def _fit_errors(uncertainty: Uncertainty, observations: list[_Observation]) -> None:
    """Regress the logarithms, then shift each fit until it bounds the share `COVERAGE` of the errors."""
    errors, leverages, *by_level, observables = zip(*observations, strict=True)
    x, y = np.array(leverages), np.array(errors)
    spread = x - x.mean()
    power = float(np.clip((spread @ y + 0.5) / (spread @ spread + 1), 0.2, 1))  # without evidence it is 1/2
    share = _share(len(observations))
    uncertainty.power.fill_(power)
    uncertainty.scale.fill_(np.exp(np.quantile(y - power * x, share)))

    if known := list(filter(None, observables)):
        dipoles = [own.dipole_error / np.linalg.norm(own.leverages**power) for own in known]
        charges = np.concatenate([own.charge_errors / own.leverages**power for own in known])
        uncertainty.numbers = Numbers(*(float(f"{np.quantile(each, share):.4g}") for each in (dipoles, charges)))

    y, x, composition = map(np.concatenate, by_level)
    if len(y):
        y = y - power * x
        penalty = np.eye(composition.shape[1])
        log_scales = np.linalg.solve(composition.T @ composition + penalty, composition.T @ (y - y.mean()))
        log_scales[:-1] += np.quantile(y - composition @ log_scales, share)  # the shells' weights add up to 1
        uncertainty.log_scales.copy_(torch.from_numpy(log_scales))
