"""Filling the bands with a cell's electrons."""

import math

import numpy as np
from ase import Atoms
from scipy.optimize import brentq

from ncenter_torch.chemistry.lattice import Mesh, half_of, mesh_points, spanning, zone_box
from ncenter_torch.chemistry.results.band_structure import Eigenproblem
from ncenter_torch.orbitals import kspace
from ncenter_torch.orbitals.shift_invert import ShiftInvert

SPANS = {0: 0.0, 1: 1000.0, 2: 150.0, 3: 50.0}
"""By periodic directions: the length (Å) of the supercell whose k-points stand for the whole Brillouin zone."""

MAX_COST = 2e10
"""If the k-points times the cube of the orbitals exceed this, the mesh is three times coarser."""

N_BANDS = 16
"""The sparse solver first looks at this many."""


def zone_mesh(atoms: Atoms, n_orbitals: int) -> Mesh:
    box = zone_box(atoms)
    span = SPANS[int(box.pbc.sum())]
    fine = spanning(box, span)
    return fine if math.prod(fine) * n_orbitals**3 <= 2 * MAX_COST else spanning(box, span / 3)


def levels_on(mesh: Mesh, problem: Eigenproblem) -> np.ndarray:
    """Return (spin × k, band)."""
    half, partner = half_of(mesh)
    levels = kspace.solve_bands(problem.hamiltonian, problem.overlap, mesh_points(mesh)[half], problem.threshold).levels
    return levels[..., partner, :].flatten(0, -2).numpy(force=True)


def fermi_level(problem: Eigenproblem, atoms: Atoms, n_electrons: int) -> float:
    """Return the middle between the last full and the first empty level on a mesh."""
    size = problem.hamiltonian.shape[-1]
    mesh = zone_mesh(atoms, size)
    if not problem.is_large:
        levels = levels_on(mesh, problem)
        return _between(levels, n_electrons * len(levels) / 2)
    half, partner = half_of(mesh)
    kpoints, count = mesh_points(mesh)[half], N_BANDS
    level = _rough_level(problem, kpoints[-1], n_electrons / 2)
    while True:
        near = problem.band_structure(kpoints, count, level, with_vectors=False)
        levels, first = near.energies[..., partner, :].reshape(-1, min(count, size)), near.first[..., partner].ravel()
        level = _between(levels, n_electrons * len(levels) / 2 - first.sum())
        starts_below, ends_above = (
            (levels[:, 0] < level) | (first == 0),
            (levels[:, -1] > level) | (first + count >= size),
        )
        if starts_below.all() and ends_above.all():
            return level
        count *= 2


def _between(levels: np.ndarray, filled: float) -> float:
    return float(np.quantile(levels, np.clip((filled - 0.5) / max(levels.size - 1, 1), 0, 1)))


def _rough_level(problem: Eigenproblem, kpoint: np.ndarray, filled: float) -> float:
    """Return an energy that has about this many bands below it. Each trial costs one factorisation."""
    solvers = [ShiftInvert(*own) for own in problem.spins()]
    diagonal = problem.hamiltonian.on_site_diagonal()
    low, high = diagonal.min() - 1, diagonal.max() + 1

    def excess(energy: float) -> float:
        if energy in (low, high):
            return -filled if energy == low else max(problem.hamiltonian.shape[-1] - filled, 0)
        surplus = float(np.mean([solver.count_below(kpoint, energy) for solver in solvers])) - filled
        return surplus if abs(surplus) > N_BANDS / 8 else 0

    return brentq(excess, low, high, xtol=1e-4)
