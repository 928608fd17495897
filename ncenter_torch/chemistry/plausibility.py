"""Whether a molecule is one that its author can have meant. Nothing here imports PySCF.

Lengths are ratios to the sum of two covalent radii: about 1 for a single bond, and 0.8 for a triple one.
"""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.units import Bohr

from ncenter_torch.chemistry.state import charge_of, spin_of, states_spin
from ncenter_torch.errors import InputError

WARNED = "warned_of"
"""The entry of `info` that holds a doubt which was reported as the structure was read, and need not be again."""

BONDED = 1.25
SQUEEZED = 0.5

STRETCHED = 1.45
"""Above water's O-H at 1.4 Å, and below N₂ in Bohr."""

_NOBLE_GASES = (2, 10, 18, 36, 54, 86)


def doubt_about(molecule: Atoms) -> str | None:
    """Refuse a skeleton without its hydrogens, unless it states its spin. Return what else is unlikely, if anything."""
    if len(molecule) < 2:
        return None
    numbers = molecule.numbers
    ratios, neighbours = bond_ratios(numbers, molecule.positions)
    shortest = ratios.min(axis=1)
    if shortest.min() < SQUEEZED:
        return "some atoms are less than half a bond apart. Are its positions in Å, and its elements right?"
    if shortest.min() > STRETCHED and Bohr * shortest.max() < BONDED and not np.isin(numbers, _NOBLE_GASES).any():
        return "its positions look like Bohr, but are taken as Å: no two atoms are bonded, and in Bohr all would be."
    bare = _bare_carbons(molecule, ratios, neighbours)
    if len(bare):
        lack = "hydrogens are missing: it has carbon atoms with single or aromatic bonds to only one or two others"
        if states_spin(molecule) or not _is_skeleton(molecule, bare, ratios):
            return f"it looks as if {lack}."
        raise InputError(f"{lack}, such as atom {bare[0]}. Add them, or state its spin if it is meant as it is.")
    moments = molecule.arrays.get("initial_magmoms", np.zeros(1))
    if moments.min() < -0.5 and moments.max() > 0.5 and not states_spin(molecule):
        return f"its opposite magnetic moments only count by their sum, as spin={spin_of(molecule)}. State its spin."
    if numbers.tolist() == [8, 8] and not (states_spin(molecule) or spin_of(molecule) or charge_of(molecule)):
        return "it is taken as a singlet, but O2's ground state is a triplet. State spin=2, or spin=0."
    return None


def bond_ratios(numbers: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the relative distances to each atom's nearest four, and their indices: both (atom, neighbour)."""
    from scipy.spatial import KDTree  # slow to import, and labelling's workers do without

    distances, nearest = KDTree(positions).query(positions, k=range(2, min(len(numbers), 5) + 1))
    radii = covalent_radii[numbers]
    return distances / np.maximum(radii[:, None] + radii[nearest], 0.74), nearest  # H₂ exceeds its radii


def _bare_carbons(molecule: Atoms, ratios: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return the carbons shaped like CH, CH₂ or CH₃, if no carbon has a hydrogen.

    Carbon that really has so few neighbours makes short bonds or straight chains, as in C₂, C₃ and CO₂.
    """
    carbon, bonded = molecule.numbers == 6, ratios < BONDED
    if len(molecule) < 3 or carbon.sum() < 2 or (bonded & (molecule.numbers[neighbours] == 1))[carbon].any():
        return np.empty(0, dtype=int)
    degrees, two = bonded.sum(axis=1), np.argsort(ratios, axis=1)[:, :2]
    lengths = np.take_along_axis(ratios, two, axis=1)
    arms = molecule.positions[np.take_along_axis(neighbours, two, axis=1)] - molecule.positions[:, None]
    cosines = arms.prod(axis=1).sum(axis=1) / np.linalg.norm(arms, axis=2).prod(axis=1)
    ends = (degrees == 1) & (lengths[:, 0] > 0.94) & (lengths[:, 0] < 1.08)
    corners = (degrees == 2) & (lengths.mean(axis=1) > 0.89) & (cosines > -0.7) & (cosines < -0.1)  # 96-134°
    in_chain = (bonded & carbon[neighbours]).any(axis=1)  # unlike CF₂
    return np.flatnonzero(carbon & (ends | corners & in_chain))


def _is_skeleton(molecule: Atoms, bare: np.ndarray, ratios: np.ndarray) -> bool:
    """Tell whether the bare carbons are more than a carbene, a broken bond, a stretched chain or a cage's defect."""
    width = np.linalg.svd(molecule.positions - molecule.positions.mean(axis=0), compute_uv=False)[1]
    degrees = (ratios < BONDED).sum(axis=1)
    is_explained = len(bare) == 1 and (degrees[bare[0]] == 2 or not degrees.all())
    return bool(width > 0.3 and not is_explained and 4 * len(bare) >= (molecule.numbers == 6).sum())
