"""How the orbitals of one spin are filled. Occupations run from 0 to 2, and the basis is orthogonal."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit

TEMPERATURE = 0.001
"""kT in Hartree. It keeps the density smooth where a gap closes, and moves under 10⁻⁴ electrons across 0.6 eV."""

WINDOW = 60 * TEMPERATURE
"""A level that is further than this from the other side of the gap is full or empty."""

HUBBARD = 0.05
"""Hartree: how much more an orbital on one atom repels itself than that atom's other orbitals."""


class Filling(NamedTuple):
    levels: np.ndarray
    orbitals: np.ndarray
    occupations: np.ndarray

    @property
    def gap(self) -> float:
        n = round(self.occupations.sum() / 2)
        return float(self.levels[n] - self.levels[n - 1]) if 0 < n < len(self.levels) else np.inf

    def factor(self) -> np.ndarray:
        """Return C such that C Cᵀ is the density matrix."""
        filled = self.occupations > 1e-13
        return self.orbitals[:, filled] * np.sqrt(self.occupations[filled])

    def density(self) -> np.ndarray:
        factor = self.factor()
        return factor @ factor.T


def fill(fock: np.ndarray, n_occupied: int) -> Filling:
    """Return the Fermi-Dirac filling with `n_occupied` pairs of electrons."""
    levels, orbitals = np.linalg.eigh(fock)
    occupations = 2.0 * (np.arange(len(levels)) < n_occupied)
    if len(near := _frontier(levels, n_occupied)):
        own, electrons = levels[near], occupations[near].sum()
        fermi = brentq(lambda mu: _fermi(own - mu).sum() - electrons, own[0] - WINDOW, own[-1] + WINDOW, xtol=1e-15)
        occupations[near] = _fermi(own - fermi)
    return Filling(levels, orbitals, occupations)


def rebalance(filling: Filling, before: np.ndarray, gamma: np.ndarray, starts: np.ndarray) -> Filling:
    """Move electrons across a small gap only until their own repulsion stops them.

    Filling the lowest levels would send whole electrons back and forth between the ends of a zwitterion. Instead,
    f = fermi(ε + U (f − f₀)), where f₀ are the occupations in the density `before`, which made the levels ε. Once
    that density no longer changes, this is the Fermi-Dirac filling again. With U = L Lᵀ, it is at the minimum of the
    convex function ½|y|² + f₀ · L y + 2kT Σ log(1 + exp((μ − ε − L y)/kT)) − μ Σ f over y and μ.

    Args:
        gamma, starts: the repulsion between charges on the atoms, and each atom's first orbital.
    """
    near = _frontier(filling.levels, round(filling.occupations.sum() / 2))
    if not len(near):
        return filling
    levels, orbitals, electrons = filling.levels[near], filling.orbitals[:, near], filling.occupations[near].sum()
    charges = np.add.reduceat(np.square(orbitals), starts)  # (atom, level)
    values, vectors = np.linalg.eigh(charges.T @ gamma @ charges + HUBBARD * np.diag(np.square(charges).sum(axis=0)))
    slopes = np.column_stack([vectors * np.sqrt(values.clip(min=0)), -np.ones(len(near))])  # of ε + L y − μ
    linear = np.append(np.einsum("mi,mi->i", orbitals, before @ orbitals) @ slopes[:, :-1], -electrons)
    quadratic = np.append(np.ones(len(near)), 0.0)

    def objective(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        energies = levels + slopes @ unknowns
        value = (quadratic * unknowns / 2 + linear) @ unknowns
        value += 2 * TEMPERATURE * np.logaddexp(0, -energies / TEMPERATURE).sum()
        return value, quadratic * unknowns + linear - _fermi(energies) @ slopes

    def hessian(unknowns: np.ndarray) -> np.ndarray:
        occupations = _fermi(levels + slopes @ unknowns)
        return slopes.T * (occupations * (2 - occupations) / (2 * TEMPERATURE)) @ slopes + np.diag(quadratic + 1e-9)

    start = np.append(np.zeros(len(near)), levels.mean())
    best = minimize(objective, start, jac=True, hess=hessian, method="trust-exact", options={"gtol": 1e-10}).x
    occupations = filling.occupations.copy()
    occupations[near] = _fermi(levels + slopes @ best)
    return filling._replace(occupations=occupations)


def _frontier(levels: np.ndarray, n_occupied: int) -> np.ndarray:
    """Return the indices of the levels within `WINDOW` of the other side of the gap."""
    if n_occupied in (0, len(levels)):
        return np.empty(0, dtype=int)
    return np.flatnonzero((levels > levels[n_occupied] - WINDOW) & (levels < levels[n_occupied - 1] + WINDOW))


def _fermi(energies: np.ndarray) -> np.ndarray:
    return 2 * expit(-energies / TEMPERATURE)
