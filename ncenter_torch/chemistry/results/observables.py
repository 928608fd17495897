"""The density of states, the dipole and atomic charges."""

import numpy as np
import torch
from ase.units import Bohr
from numpy.typing import ArrayLike

from ncenter_torch.chemistry.results.molecule import Molecule
from ncenter_torch.orbitals.sparse import orbital_starts
from ncenter_torch.orbitals.spectra import overlap_power
from ncenter_torch.settings import require_positive


def dos(levels: np.ndarray, energies: ArrayLike, width: float) -> np.ndarray:
    """Take (k or spin, level), and return the states of both spins per Hartree."""
    require_positive("width", width)
    offsets = ((np.asarray(energies, dtype=float)[..., None] - row) / width for row in levels)
    peaks = sum(np.exp(-(offset**2) / 2).sum(axis=-1) for offset in offsets)
    return 2 / len(levels) * peaks / (width * np.sqrt(2 * np.pi))


def dipole(entry: Molecule) -> np.ndarray:
    from ncenter_torch.chemistry.molecule import to_mole  # loads PySCF

    density, mol = total_density(entry), to_mole(entry.atoms, entry.theory)
    electrons = np.tensordot(mol.intor_symmetric("int1e_r"), density, axes=2)
    return Bohr * (mol.atom_charges() @ mol.atom_coords() - electrons)


def mulliken_charges(entry: Molecule) -> np.ndarray:
    return _charges(entry, (total_density(entry) * entry.overlap).sum(axis=1))


def lowdin_charges(entry: Molecule) -> np.ndarray:
    density, root = total_density(entry), overlap_power(torch.tensor(entry.overlap), 0.5).numpy()
    return _charges(entry, (root @ density * root).sum(axis=1))


def total_density(entry: Molecule) -> np.ndarray:
    """Return the density matrix of both spins together, also for an open shell."""
    return entry.density.sum(axis=0) if entry.density.ndim == 3 else entry.density


def _charges(entry: Molecule, populations: np.ndarray) -> np.ndarray:
    numbers, starts = entry.atoms.numbers.tolist(), orbital_starts(entry.atoms.numbers, entry.basis)[:-1]
    return np.array([entry.basis.n_electrons([z]) for z in numbers]) - np.add.reduceat(populations, starts)
