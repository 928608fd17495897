"""Whether a periodic structure with some vacuum in it is a crystal, or a molecule in a box."""

import warnings

import numpy as np
from ase import Atoms
from vesin import NeighborList

from ncenter_torch.chemistry.checks import MIN_VACUUM, PERIODIC, as_molecule, check_positions
from ncenter_torch.chemistry.theory import Theory

CLOSE_IMAGES = 6.5
"""A molecule whose images are nearer than this (Å) may have been meant as a crystal."""

FAR_IMAGES = 15.0


def settled(atoms: Atoms, theory: Theory | None = None) -> Atoms:
    """Return what `as_molecule` does, but keep a crystal if its orbitals at a theory for crystals reach its images."""
    molecule = as_molecule(atoms)
    if molecule is atoms or not (distance := _to_images(molecule, atoms)) < FAR_IMAGES:
        return molecule
    if theory is not None and theory.is_gth:
        from ncenter_torch.chemistry.solvers.crystal import touching_distance  # loads PySCF

        if distance < touching_distance(atoms.numbers, theory):
            return as_crystal(atoms)
    elif distance < CLOSE_IMAGES:
        warnings.warn(
            f"{atoms.get_chemical_formula()} is taken as a molecule, since it has {MIN_VACUUM:g} Å of vacuum, though "
            f"its images are nearer than {CLOSE_IMAGES:g} Å. State {PERIODIC}=T if it is a crystal, or else pbc=False.",
            stacklevel=1,
        )
    return molecule


def as_crystal(atoms: Atoms) -> Atoms:
    """Return a copy that stays periodic."""
    crystal = atoms.copy()
    crystal.info[PERIODIC] = True
    return crystal


def _to_images(molecule: Atoms, boxed: Atoms) -> float:
    periodic = boxed.pbc & boxed.cell.array.any(axis=1)
    if not periodic.any() or not len(molecule):
        return np.inf
    check_positions(molecule)
    search = NeighborList(cutoff=FAR_IMAGES, full_list=False, n_threads=1)
    shifts, distances = search.compute(molecule.positions, boxed.cell.complete().array, periodic, "Sd")
    return float(distances[shifts.any(axis=1)].min(initial=np.inf))
