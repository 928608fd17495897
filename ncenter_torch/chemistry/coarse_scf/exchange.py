"""Exact exchange: a fitted form that is built once, and one of atomic charges that is cheap enough to iterate."""

import threading
from typing import NamedTuple

import numpy as np
from pyscf import dft, gto
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import erf

from ncenter_torch.chemistry.coarse_scf.coulomb import FittedCoulomb
from ncenter_torch.chemistry.coarse_scf.fitting import coulomb_metric
from ncenter_torch.chemistry.coarse_scf.gram import GramSum
from ncenter_torch.chemistry.solvers.scf import functional_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.chemistry.threads import Map, threaded_map

CHARGE_EXPONENT, DIFFUSE_BELOW = 0.35, 0.09
"""A shell counts as a Gaussian charge of the first exponent, unless it has a primitive below the second."""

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

    def between_charges(self, distances: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """Return γ, the kernel between Gaussian charges. In the Löwdin basis K_μν ≈ γ_μν P_μν."""
        distances, omega = np.maximum(distances, 1e-9), (1 / exponents[:, None] + 1 / exponents) ** -0.5
        attenuated = omega * self.omega / np.hypot(omega, self.omega)
        kernel = self.short * erf(omega * distances) + (self.long - self.short) * erf(attenuated * distances)
        return kernel / distances


FULL_EXCHANGE = ExchangeShare(1.0, 1.0, 0.0)


def charge_exponents(softest: np.ndarray) -> np.ndarray:
    """Return those of shells. A diffuse one has its own size, or too much exchange would favour another state."""
    return np.where(softest < DIFFUSE_BELOW, 2 * softest, CHARGE_EXPONENT)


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
    (μy|P) is summed in float64, or a model would magnify its rounding errors into the core levels.
    An atom's sums are finished as soon as its domain has been visited, so few are held at a time.

    Args:
        distances: between the atoms.
        added: for each spin and atom, its orbitals Y_A.
        removed: for each atom, its orbitals C_A.
    """
    size, dtype, in_domain = coulomb.size, coulomb.dtype, distances < DOMAIN
    sets = [[own.T for own in atoms] for atoms in (*added, removed)]  # each (orbital, n)
    sums, domains = [GramSum(size) for _ in sets], _Domains(coulomb.basis.exchange, share, distances)
    pending: dict[int, dict[int, np.ndarray]] = {atom: {} for atom in range(len(distances))}
    with threaded_map() as each:
        transform = _HalfTransform(coulomb, each)
        for visited in reverse_cuthill_mckee(csr_array(in_domain), symmetric_mode=True):
            near, count = np.flatnonzero(in_domain[visited]).tolist(), np.sum(domains.atom_of_function == visited)
            half = transform(visited, count, [np.vstack([atoms[atom] for atom in near]) for atoms in sets])
            ends = np.cumsum([removed[atom].shape[1] for atom in near])
            for atom, part in zip(near, np.split(half, ends[:-1], axis=2), strict=True):
                pending[atom][visited] = part.swapaxes(0, 1).astype(dtype, order="C")
                if len(pending[atom]) == in_domain[atom].sum():
                    parts = np.concatenate([own for _, own in sorted(pending.pop(atom).items())], axis=1)
                    _add_fitted(sums, domains.factor(atom).astype(dtype), parts)
    return np.stack([total.matrix() for total in sums[:-1]]) - sums[-1].matrix()


def _add_fitted(sums: list[GramSum], factor: np.ndarray, integrals: np.ndarray) -> None:
    """Add the exchange of one atom's orbitals, given their (set, P, y, μ) over its whole domain."""
    for total, own in zip(sums, integrals, strict=True):
        total.add((factor @ own.reshape(len(factor), -1)).reshape(-1, own.shape[-1]))


class _HalfTransform:
    """Makes (μy|P) from (μν|P)."""

    def __init__(self, coulomb: FittedCoulomb, each: Map) -> None:
        self.coulomb, self.each, self.of_thread = coulomb, each, threading.local()

    def __call__(self, atom: int, count: int, sets: list[np.ndarray]) -> np.ndarray:
        """Return (P, set, y, μ) for an atom's first `count` functions. The last set of orbitals is of free atoms."""
        coulomb, size = self.coulomb, self.coulomb.size
        spread, confined = np.vstack(sets[:-1]), csr_array(sets[-1])
        integrals = coulomb.integrals_of(int(coulomb.basis.atom_of_function.searchsorted(atom)), count)
        half = np.empty((count, len(sets), len(sets[-1]), size))

        def transform(function: int) -> None:
            if not hasattr(self.of_thread, "square"):
                self.of_thread.square = np.zeros((size, size))
            square = coulomb.scatter(integrals[function], self.of_thread.square)
            np.matmul(spread, square, out=half[function, :-1].reshape(-1, size))
            half[function, -1] = confined @ square

        list(self.each(transform, range(count)))
        return half


class _Domains:
    """The fitting functions around each atom."""

    def __init__(self, functions: gto.Mole, share: ExchangeShare, distances: np.ndarray) -> None:
        self.share, self.distances, self.metric = share, distances, coulomb_metric(functions)
        self.atom_of_function = np.repeat(functions._bas[:, gto.ATOM_OF], np.diff(functions.ao_loc))
        if share.omega:
            with functions.with_range_coulomb(share.omega):
                self.attenuated = functions.intor_symmetric("int2c2e")

    def factor(self, atom: int) -> np.ndarray:
        """Return F with Fᵀ F = W = M⁻¹ kernel M⁻¹. A penalty on the metric M grows without bound at the edge."""
        distances = self.distances[atom, self.atom_of_function]
        domain = np.flatnonzero(distances < DOMAIN)
        edge = ((distances[domain] - DOMAIN) / FADE + 1).clip(0, 1 - 1e-6)
        metric = self.metric[domain][:, domain] + np.diag(0.1 * (edge / (1 - edge)) ** 3)
        inverse = dtrtri(cholesky(metric, lower=True, check_finite=False), lower=True)[0]
        short, long = max(self.share.short, 0), max(self.share.long, 0)
        if not self.share.omega:
            return np.sqrt(short) * inverse
        attenuated = inverse @ self.attenuated[domain][:, domain] @ inverse.T
        return cholesky((short + 1e-6) * np.eye(len(domain)) + (long - short) * attenuated) @ inverse
