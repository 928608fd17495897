"""Crystals whose matrices are known without an SCF."""

import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from pyscf import gto

from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.orbitals import Basis, BlockMatrix

KPOINTS = np.random.default_rng(0).uniform(-1, 1, (5, 3))
SHELLS = {"H": [[0, [1.1, 1]]], "C": [[0, [1.0, 1]], [1, [1.2, 1]], [2, [1.3, 1]]]}
BASIS = Basis({1: (0,), 6: (0, 1, 2)})
REACH = 3.0
FEATURES = {
    "density": {"cutoff": 2.5, "width": 0.3, "n_max": 3, "l_max": 2},
    "pair": {"cutoff": REACH + 0.3, "n_max": 12, "l_max": 0},
    "channels": [3, 6],
    "pair_channels": 2,
    "pair_radial": [12, 2],
}


def skewed(seed, pbc=True):
    """A cell smaller than the cutoffs, with an atom far outside it."""
    rng = np.random.default_rng(seed)
    cell = np.array([[1.7, 0, 0], [2.6, 1.8, 0], [-0.6, 0.9, 2.1]]) + rng.normal(scale=0.03, size=(3, 3))
    atoms = Atoms("HC", rng.normal([[0, 0, 0], [0.8, 0.5, 0.7]], 0.05), cell=cell, pbc=pbc)
    atoms.positions[1] += 3 * cell[0]
    return atoms


def gaussian_crystal(atoms):
    """The kinetic energy and the overlap of a few tight Gaussians, by PySCF's two-center integrals."""
    free = {symbol: gto.M(atom=symbol, basis=SHELLS, spin=None) for symbol in SHELLS}
    first, second = ([free[atom.symbol].copy() for atom in atoms] for _ in range(2))
    blocks = {}
    for i, j, shift, vector in zip(*neighbor_list("ijSD", atoms, REACH, self_interaction=True), strict=True):
        other = second[j].set_geom_(vector[None])
        blocks[i, j, *shift] = [gto.intor_cross(name, first[i], other) for name in ("int1e_kin", "int1e_ovlp")]
    both = BlockMatrix.from_dict(blocks, atoms.numbers, BASIS)
    return ElectronicStructure(atoms, both[0], "fock", BASIS, Theory("custom", "unknown"), None, both[1])
