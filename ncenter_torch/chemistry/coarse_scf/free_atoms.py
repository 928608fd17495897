"""What the free, spherical atoms of a molecule contribute to its Fock matrix. Lengths are in Bohr."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from pyscf import gto

from ncenter_torch.chemistry.coarse_scf.gram import GramSum
from ncenter_torch.chemistry.coarse_scf.screening import Products, Screening, three_center
from ncenter_torch.chemistry.guess.spherical_atom import long_range_exchange, spherical_atom, valence_cloud
from ncenter_torch.chemistry.molecule import assemble
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.chemistry.threads import serial_blas, threaded_map

_POINT = 1e16  # the exponent of a nucleus


def neutral_potential(screening: Screening, numbers: Sequence[int], theory: Theory, threshold: float) -> np.ndarray:
    """Return the attraction of the nuclei and ECPs plus the Coulomb matrix of the atoms' electrons.

    An atom's nucleus and electrons go into one function. That is neutral, so only the nearby ones count.
    """
    mol, neutral = screening.mol, [_neutral_charge(z, theory.basis, theory.ecp) for z in numbers]
    both = gto.conc_mol(mol, assemble(neutral, mol.atom_coords()))
    softest = min(atom.bas_exp(0).min() for atom in set(neutral))

    def of_shell(shell: int) -> tuple[Products, np.ndarray]:
        products = screening.products(shell, threshold)
        near = np.flatnonzero(screening.near_atoms(products, softest, threshold))
        return products, three_center(both, products, mol.nbas + near).sum(axis=0)

    potential = np.zeros((mol.nao, mol.nao))
    with threaded_map() as each:
        for products, values in each(of_shell, range(mol.nbas)):
            potential[products.rows, products.columns] = potential[products.columns, products.rows] = values
    return potential + mol.intor_symmetric("ECPscalar") if mol.has_ecp() else potential


def atomic_exchange(mol: gto.Mole, numbers: Sequence[int], theory: Theory, omega: float = 0.0) -> np.ndarray:
    """Return the exchange matrix of the atoms' electrons, for the kernel 1/r or with `omega` for erf(ωr)/r."""
    exchange = GramSum(mol.nao)
    with serial_blas():
        for element, center in zip(numbers, mol.atom_coords(), strict=True):
            projectors, factor = _exchange_factor(element, theory.basis, theory.ecp, omega)
            exchange.add(factor.T @ gto.intor_cross("int1e_ovlp", mol, assemble([projectors], center)).T)
    return exchange.matrix()


@cache
def _exchange_factor(element: int, basis: str, ecp: str | None, omega: float) -> tuple[gto.Mole, np.ndarray]:
    """Return projectors p and F such that the atom's exchange operator is Σ |p⟩ (F Fᵀ)[p, q] ⟨q|."""
    atom = spherical_atom(element, basis, ecp)
    values, vectors = np.linalg.eigh(long_range_exchange(element, basis, ecp, omega) if omega else atom.exchange)
    return atom.projectors, vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9])


@cache
def _neutral_charge(element: int, basis: str, ecp: str | None) -> gto.Mole:
    """Return the atom's cloud of electrons with one more primitive, a point that holds the opposite charge."""
    cloud = valence_cloud(element, basis, ecp)
    exponents = cloud.bas_exp(0)
    charges = cloud.bas_ctr_coeff(0)[:, 0] * (2 * np.pi / exponents) ** 0.75
    return gto.fakemol_for_cgtf_charge(
        np.zeros((1, 3)), np.append(_POINT, exponents), np.append(-charges.sum(), charges)
    )
