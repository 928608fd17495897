"""The Coulomb matrix of a change of the density, from screened three-center integrals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyscf import gto
from scipy.linalg import cho_factor, cho_solve

from ncenter_torch.chemistry.coarse_scf.fitting import SOFTEST, FittingBasis, coulomb_metric
from ncenter_torch.chemistry.coarse_scf.screening import Products, Screening, three_center
from ncenter_torch.chemistry.threads import threaded_map

REACH = 0.03
"""A short-ranged function is left out where its overlap with a product is below this part of the threshold."""


class _Block(NamedTuple):
    """The integrals of the products that belong to one shell."""

    products: slice
    functions: np.ndarray  # all long-ranged fitting functions, and the short-ranged ones nearby
    integrals: np.ndarray  # (function, product)


class FittedCoulomb:
    """J_μν = Σ_PQ (μν|P) (P|Q)⁻¹ (Q|λσ) D_λσ, for orbitals that overlap by more than `threshold`.

    The products μν grow in proportion to the atoms, so the integrals take memory in proportion to their square.
    """

    def __init__(
        self, screening: Screening, numbers: Sequence[int], threshold: float, dtype: type[np.floating]
    ) -> None:
        mol = screening.mol
        self.size, self.dtype = mol.nao, dtype
        self.basis = basis = FittingBasis(numbers, mol.atom_coords())
        self.factor = cho_factor(coulomb_metric(basis.mol), overwrite_a=True, check_finite=False)

        # A near atom takes its shells from `basis.mol`, and a far one from `basis.long`.
        both = gto.conc_mol(mol, gto.conc_mol(basis.mol, basis.long))
        owners = np.concatenate([basis.mol._bas[:, gto.ATOM_OF], basis.long._bas[:, gto.ATOM_OF]])
        by_atom = np.argsort(owners, kind="stable")
        every = [screening.products(shell, threshold) for shell in range(mol.nbas)]

        def block_of(products: Products) -> tuple[np.ndarray, np.ndarray]:
            near = screening.near_atoms(products, SOFTEST, REACH * threshold)
            shells = by_atom[near[owners[by_atom]] == (by_atom < basis.mol.nbas)]
            functions = np.flatnonzero(basis.is_long | near[basis.atom_of_function])
            return functions, three_center(both, products, mol.nbas + shells).astype(dtype, copy=False)

        self.blocks, end = [], 0
        with threaded_map() as each:
            for functions, integrals in each(block_of, every):
                self.blocks.append(_Block(slice(end, end := end + integrals.shape[1]), functions, integrals))

        rows, columns = np.concatenate([p.rows for p in every]), np.concatenate([p.columns for p in every])
        self.places, self.mirrored = rows * self.size + columns, columns * self.size + rows  # in a flattened matrix
        shell_of = np.repeat(np.arange(mol.nbas), screening.sizes)
        self.multiplicity = np.where(shell_of[rows] == shell_of[columns], 1, 2).astype(dtype)

    def __call__(self, density: np.ndarray) -> np.ndarray:
        """Return J for a symmetric matrix D. Both are in the ordinary basis, and all sums are in D's dtype."""
        weights = np.take(density, self.places) * self.multiplicity
        projections = np.zeros(len(self.factor[0]))
        with np.errstate(invalid="ignore"):  # now and then BLAS raises this flag here, though all numbers are finite
            for block in self.blocks:
                projections[block.functions] += block.integrals @ weights[block.products]
        coefficients = cho_solve(self.factor, projections, check_finite=False).astype(density.dtype)
        values = np.concatenate([coefficients[block.functions] @ block.integrals for block in self.blocks])
        return self.scatter(values, np.zeros_like(density))

    def integrals_of(self, first: int, count: int) -> np.ndarray:
        """Return (function, product) for consecutive fitting functions of one atom, from its first on."""
        integrals, long = np.zeros((count, len(self.places)), self.dtype), self.basis.is_long[first : first + count]
        for block in self.blocks:
            start, end = block.functions.searchsorted((first, first + count))
            integrals[slice(None) if end - start == count else long, block.products] = block.integrals[start:end]
        return integrals

    def scatter(self, values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Write a value for each product into a symmetric matrix, and return that."""
        flat = matrix.reshape(-1)
        flat[self.places] = flat[self.mirrored] = values
        return matrix
