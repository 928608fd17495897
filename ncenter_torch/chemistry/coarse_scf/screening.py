"""Which products of two orbitals matter, and their three-center integrals. Lengths are in Bohr.

All criteria depend on distances alone, so screening does not break the symmetry under rotations.
"""

from typing import NamedTuple

import numpy as np
from pyscf import gto
from scipy.spatial.distance import cdist


class Products(NamedTuple):
    """The products of one shell with its partners. Each pair of shells belongs to the more compact of the two."""

    shell: int
    partners: np.ndarray
    overlaps: np.ndarray  # (partner,)
    rows: np.ndarray  # (product,): the orbital of the shell
    columns: np.ndarray  # (product,): that of the partner


class Screening:
    """Estimates the size of a product of two shells from their softest primitives."""

    def __init__(self, mol: gto.Mole) -> None:
        self.mol, self.starts, self.coordinates = mol, mol.ao_loc, mol.atom_coords()
        self.centers = self.coordinates[mol._bas[:, gto.ATOM_OF]]
        self.exponents = np.array([mol.bas_exp(shell).min() for shell in range(mol.nbas)])
        self.ls, self.sizes = mol._bas[:, gto.ANG_OF], np.diff(self.starts)
        self.softness = np.argsort(np.argsort(-self.exponents, kind="stable"))

    def overlaps(self, shell: int) -> np.ndarray:
        """Return about the largest overlap with each shell, or 0 where the pair belongs to the other one."""
        a, b = self.exponents[shell], self.exponents
        decay = a * b / (a + b) * np.square(self.centers - self.centers[shell]).sum(axis=1)
        # Each l brings a power of the distance from its shell to the center of the product.
        powers = (1 + 4 * decay * b / (a + b)) ** (self.ls[shell] / 2) * (1 + 4 * decay * a / (a + b)) ** (self.ls / 2)
        size = (2 * np.sqrt(a * b) / (a + b)) ** 1.5 * powers * np.exp(-decay)
        return np.where(self.softness >= self.softness[shell], np.where(decay > 0, size, 1.0), 0.0)

    def products(self, shell: int, threshold: float) -> Products:
        overlaps = self.overlaps(shell)
        partners = np.flatnonzero(overlaps > threshold)
        own = np.arange(self.starts[shell], self.starts[shell + 1])
        chosen = np.zeros(len(self.sizes), dtype=bool)
        chosen[partners] = True
        others = np.flatnonzero(np.repeat(chosen, self.sizes))
        return Products(shell, partners, overlaps[partners], np.tile(own, len(others)), np.repeat(others, len(own)))

    def near_atoms(self, products: Products, exponent: float, threshold: float) -> np.ndarray:
        """Tell for each atom whether a Gaussian of this exponent on it reaches any of the products."""
        a, b = self.exponents[products.shell], self.exponents[products.partners, None]
        middles = (a * self.centers[products.shell] + b * self.centers[products.partners]) / (a + b)
        decay = (a + b) * exponent / (a + b + exponent) * cdist(middles, self.coordinates, "sqeuclidean")
        return (decay < np.log(products.overlaps[:, None] / threshold)).any(axis=0)


def three_center(both: gto.Mole, products: Products, shells: np.ndarray) -> np.ndarray:
    """Return (function, product): the Coulomb integrals with the functions of some `shells`.

    `both` has the orbitals' shells followed by the others, and `shells` counts from its start.
    """
    table, n = both._bas[np.concatenate([[products.shell], products.partners, shells])], len(products.partners) + 1
    integrals = gto.getints("int3c2e_sph", both._atm, table, both._env, (0, 1, 1, n, n, len(table)))
    return integrals.T.reshape(-1, len(products.rows))
