"""A small integration grid that turns with the molecule. Lengths are in Bohr.

It has about 1900 points an atom, half of PySCF's level 1, and the work of its weights is not cubic in the atoms.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from pyscf import dft, gto
from pyscf.dft.LebedevGrid import MakeAngularGrid
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

# the points of a sphere, up to each radius and then beyond
_HYDROGEN = {0.3: 14, 0.7: 38, 4.0: 86, np.inf: 50}
_OTHERS = {0.2: 14, 0.5: 38, 1.0: 86, 4.5: 194, np.inf: 86}


def coarse_grid(mol: gto.Mole, numbers: Sequence[int]) -> dft.Grids:
    """Return the grid, with points that are close in space close in order.

    Space is shared among the atoms in proportion to a exp(-2r) / r^3.5, where a is 0.1 for hydrogen and else 1.
    """
    centers, strengths = mol.atom_coords(), np.where(np.greater(numbers, 2), 1.0, 0.1)
    points, weights = [], []
    for atom, element in enumerate(numbers):
        softest = min(mol.bas_exp(shell).min() for shell in mol.atom_shell_ids(atom))
        offsets, volumes = _atomic_grid(element, max(7.0, 2.7 / softest**0.5))
        own = centers[atom] + offsets @ _axes(centers - centers[atom], numbers).T
        distances = cdist(own, centers) + 1e-12
        claims = strengths * np.exp(-2 * distances) / (distances**3 * np.sqrt(distances))
        points.append(own)
        weights.append(volumes * claims[:, atom] / claims.sum(axis=1))
    grid, kept = dft.Grids(mol), np.concatenate(weights) > 1e-11
    coords = np.concatenate(points)[kept]
    order = KDTree(coords).indices
    grid.coords, grid.weights = coords[order], np.concatenate(weights)[kept][order]
    return grid


def _axes(vectors: np.ndarray, numbers: Sequence[int]) -> np.ndarray:
    """Return the principal axes of an atom's neighbours, as columns.

    A Lebedev grid has the symmetry of a cube, so their order and signs do not matter. They are not determined
    on an axis of threefold or higher symmetry, and only there does the result depend on the orientation.
    """
    squares = np.square(vectors).sum(axis=1)
    return np.linalg.eigh(vectors.T * (np.sqrt(numbers) / (1 + squares) ** 2) @ vectors)[1]


@cache
def _atomic_grid(element: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights around the origin: Treutler and Ahlrichs's radii, each with a Lebedev sphere."""
    count = 24 if element <= 2 else 36 if element <= 10 else 50 if element <= 18 else 70
    count += 10 * (reach > 10)  # diffuse functions need more radii far out
    angles = np.pi * np.arange(1, count + 1) / (count + 1)
    x, scale = -np.cos(angles), (0.8 if element <= 2 else 1.0) / np.log(2)
    radii = scale * (1 + x) ** 0.6 * np.log(2 / (1 - x))
    steps = (0.6 * radii / (1 + x) + scale * (1 + x) ** 0.6 / (1 - x)) * np.sin(angles) * np.pi / (count + 1)
    sizes, spheres = _HYDROGEN if element <= 2 else _OTHERS, []
    for radius, step in zip(radii[radii < reach], steps, strict=False):
        sphere = MakeAngularGrid(next(size for limit, size in sizes.items() if radius < limit))
        spheres.append(sphere * [radius, radius, radius, 4 * np.pi * radius**2 * step])
    return np.vstack(spheres)[:, :3], np.vstack(spheres)[:, 3]
