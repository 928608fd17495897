"""Molecules that touch: hydrogen bonds, salt bridges, stacking and plain crowding."""

import numpy as np
from ase import Atoms
from ase.data import vdw_radii
from pretraining.fragments import capped, grown, neighbours
from rdkit import Chem
from rdkit.Chem import rdForceFieldHelpers
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

TOUCHING = 3.9
"""Å, between heavy atoms."""


def touching_pieces(mol: Chem.Mol, size: int, rng: np.random.Generator) -> Chem.Mol | None:
    """Return two fragments that touch in this conformer, but are many bonds apart. Each has at most `size` atoms."""
    is_heavy = np.array([atom.GetAtomicNum() > 1 for atom in mol.GetAtoms()])
    close = (Chem.Get3DDistanceMatrix(mol) < TOUCHING) & (Chem.GetDistanceMatrix(mol) > 3)
    if not len(pairs := np.argwhere(close & is_heavy & is_heavy[:, None])):
        return None
    here, there = pairs[rng.integers(len(pairs))].tolist()
    first = grown(mol, here, size, rng, avoid=_within_two_bonds(mol, {there}))
    second = grown(mol, there, size, rng, avoid=_within_two_bonds(mol, first))
    return capped(mol, first | second) if first and second else None


def docked(first: Chem.Mol, second: Chem.Mol, rng: np.random.Generator) -> Chem.Mol:
    """Bring two molecules into contact from a random side, and let a force field settle them, often only in part."""
    fixed, moving = (mol.GetConformer().GetPositions() for mol in (first, second))
    moving = Rotation.random(random_state=rng).apply(moving - moving.mean(axis=0)) + fixed.mean(axis=0)
    step = Rotation.random(random_state=rng).apply([0, 0, 0.1])
    radii = [vdw_radii[[atom.GetAtomicNum() for atom in mol.GetAtoms()]] for mol in (first, second)]
    limits = rng.uniform(0.8, 1.0) * np.add.outer(*radii)
    moving += 150 * step
    while (cdist(fixed, moving) > limits).all() and step @ (moving.mean(axis=0) - fixed.mean(axis=0)) > 0:
        moving -= step
    both = Chem.CombineMols(first, second)
    both.GetConformer().SetPositions(np.vstack([fixed, moving]))
    Chem.SanitizeMol(both)
    return relaxed(both, steps=int(rng.choice([0, 30, 300, 300])))


def relaxed(mol: Chem.Mol, steps: int) -> Chem.Mol:
    """Take some steps with MMFF94, if it has parameters for this molecule."""
    if steps and rdForceFieldHelpers.MMFFHasAllMoleculeParams(mol):
        mol = Chem.Mol(mol)
        rdForceFieldHelpers.MMFFOptimizeMolecule(mol, maxIters=steps, ignoreInterfragInteractions=False)
    return mol


def some_waters(cluster: Atoms, count: int, rng: np.random.Generator) -> Atoms:
    """Return a random water of a cluster with its nearest neighbours."""
    oxygens = cluster.positions[cluster.numbers == 8]
    nearest = np.linalg.norm(oxygens - oxygens[rng.integers(len(oxygens))], axis=1).argsort()[:count]
    return cluster[np.isin(cdist(cluster.positions, oxygens).argmin(axis=1), nearest)]


def _within_two_bonds(mol: Chem.Mol, atoms: set[int]) -> set[int]:
    """Return what another fragment must leave out, so that the two caps do not meet."""
    near = atoms | neighbours(mol, atoms)
    return near | neighbours(mol, near)
