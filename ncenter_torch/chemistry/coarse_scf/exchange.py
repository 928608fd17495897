"""Exact exchange: a fitted form that is built once, and one of atomic charges that is cheap enough to iterate."""

from typing import NamedTuple

import numpy as np
from pyscf import dft
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import erf

from ncenter_torch.chemistry.coarse_scf.coulomb import FittedCoulomb
from ncenter_torch.chemistry.coarse_scf.fitting import FittingBasis
from ncenter_torch.chemistry.coarse_scf.gram import GramSum
from ncenter_torch.chemistry.scf import functional_of
from ncenter_torch.chemistry.theory import Theory

CHARGE_EXPONENT = 0.35
"""Of the Gaussian that stands for an atom's orbitals."""

DOMAIN, FADE = 6.4, 1.9
"""An orbital's products are fitted on the atoms within this distance (Bohr), which fade out over the last part."""


class ExchangeShare(NamedTuple):
    """Exact exchange acts through the kernel [short + (long − short) erf(ωr)] / r."""

    short: float
    long: float
    omega: float

    @classmethod
    def of(cls, theory: Theory) -> "ExchangeShare":
        if theory.is_hartree_fock:
            return FULL_EXCHANGE
        omega, long, short = dft.numint.NumInt().rsh_and_hybrid_coeff(functional_of(theory))
        return cls(short, long if omega else short, abs(omega))

    def between_atoms(self, distances: np.ndarray) -> np.ndarray:
        """Return γ_AB, the kernel between Gaussian charges. In the Löwdin basis K_μν ≈ γ_AB P_μν."""
        distances, omega = np.maximum(distances, 1e-9), np.sqrt(CHARGE_EXPONENT / 2)
        attenuated = omega * self.omega / np.hypot(omega, self.omega)
        return (
            self.short * erf(omega * distances) + (self.long - self.short) * erf(attenuated * distances)
        ) / distances


FULL_EXCHANGE = ExchangeShare(1.0, 1.0, 0.0)


def localised(orbitals: np.ndarray, atomic: np.ndarray) -> np.ndarray:
    """Return Y with a column near each of the free atoms' orbitals A, such that Y Yᵀ ≈ C Cᵀ. The basis is Löwdin's.

    Y = C (Z Zᵀ)^-1/2 Z with Z = Cᵀ A for normalised columns. Unlike an iterative localisation this is
    smooth and turns with the molecule. It misses only what lies wholly outside the span of A.
    """
    projections = (orbitals / np.linalg.norm(orbitals, axis=0)).T @ (atomic / np.linalg.norm(atomic, axis=0))
    values, vectors = np.linalg.eigh(projections @ projections.T)
    return orbitals @ ((vectors * (values**4 + 1e-8) ** -0.125) @ vectors.T @ projections)


def fitted_exchange(
    coulomb: FittedCoulomb,
    share: ExchangeShare,
    distances: np.ndarray,
    added: list[list[np.ndarray]],
    removed: list[np.ndarray],
) -> np.ndarray:
    """Return (spin, n, n): the exchange matrix of Σ_A (Y_A Y_Aᵀ − C_A C_Aᵀ), in the ordinary basis.

    For each orbital y near atom A, K_μν += Σ_PQ (μy|P) W_PQ (Q|νy), with P and Q in the domain of A alone.
    An atom's sums are finished as soon as its domain has been visited, so few are held at a time.

    Args:
        distances: between the atoms.
        added: for each spin and atom, its orbitals Y_A.
        removed: for each atom, its orbitals C_A.
    """
    basis, size, dtype, in_domain = coulomb.basis, coulomb.size, coulomb.dtype, distances < DOMAIN
    sets = [[own.T.astype(dtype) for own in atoms] for atoms in (*added, removed)]  # each (orbital, n)
    sums, square = [GramSum(size, dtype) for _ in sets], np.zeros((size, size), dtype)
    pending: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {atom: [] for atom in range(len(distances))}
    for visited in reverse_cuthill_mckee(csr_array(in_domain), symmetric_mode=True):
        functions = np.flatnonzero((basis.atom_of_function == visited) & basis.in_exchange)
        near = np.flatnonzero(in_domain[visited])
        *spins, free = (np.vstack([atoms[atom] for atom in near]) for atoms in sets)
        spread, own = np.vstack(spins), np.flatnonzero(free.any(axis=0))  # a free atom's orbitals are its own
        half = np.empty((len(functions), len(sets), len(free), size), dtype)  # (P, set, y, μ)
        for values, result in zip(coulomb.integrals_of(functions), half, strict=True):
            coulomb.scatter(values, square)
            np.matmul(spread, square, out=result[:-1].reshape(-1, size))
            np.matmul(free[:, own], square[own], out=result[-1])

        ends = np.cumsum([removed[atom].shape[1] for atom in near])
        for atom, part in zip(near, np.split(half, ends[:-1], axis=2), strict=True):
            pending[atom].append((functions, part.swapaxes(0, 1).copy()))
            if len(pending[atom]) == in_domain[atom].sum():
                domains, parts = zip(*pending.pop(atom), strict=True)
                factor = _domain_factor(basis, share, np.concatenate(domains), distances[atom]).astype(dtype)
                for total, integrals in zip(sums, np.concatenate(parts, axis=1), strict=True):
                    total.add((factor @ integrals.reshape(len(factor), -1)).reshape(-1, size))
    return np.stack([total.matrix() for total in sums[:-1]]) - sums[-1].matrix()


def _domain_factor(basis: FittingBasis, share: ExchangeShare, domain: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return F with Fᵀ F = W = M⁻¹ kernel M⁻¹. A penalty on the metric M grows without bound at the domain's edge."""
    edge = ((distances[basis.atom_of_function[domain]] - DOMAIN) / FADE + 1).clip(0, 1 - 1e-6)
    metric = basis.metric[domain][:, domain] + np.diag(0.1 * (edge / (1 - edge)) ** 3)
    inverse = dtrtri(cholesky(metric, lower=True, check_finite=False), lower=True)[0]
    short, long = max(share.short, 0), max(share.long, 0)
    if not share.omega:
        return np.sqrt(short) * inverse
    attenuated = inverse @ basis.attenuated_metric(share.omega)[domain][:, domain] @ inverse.T
    return cholesky((short + 1e-6) * np.eye(len(domain)) + (long - short) * attenuated) @ inverse
