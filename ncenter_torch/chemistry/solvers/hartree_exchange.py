"""The Coulomb and exact-exchange part of a Kohn-Sham matrix, from PySCF's integrals."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext

import numpy as np
from pyscf import df, dft, lib

from ncenter_torch.chemistry.threads import threaded_map

BLOCK_BYTES = 4e6
"""The size of the fitted integrals that are unpacked at a time."""


class HartreeExchange:
    """G[P] = J[P] − Σ_ω c_ω K_ω[P_σ], with the shares c_ω of the solver's functional.

    With `fitting`, its three-center integrals are contracted with NumPy's BLAS. Without, the solver builds J and K
    from the change of the density since the last call, which lets it screen more integrals.

    Args:
        rough_memory: if the fitted integrals of K take fewer bytes in float32, they are kept and contracted in it.
    """

    def __init__(self, solver: dft.rks.KohnShamDFT, fitting: df.DF | None, rough_memory: float = 0) -> None:
        self.solver, self.fitting, self.rough_memory = solver, fitting, rough_memory
        self.kept: dict[float, list[np.ndarray]] = {}
        omega, long_range, short_range = solver._numint.rsh_and_hybrid_coeff(solver.xc, spin=solver.mol.spin)
        # As in PySCF, ω > 0 stands for erf(ωr)/r and ω < 0 for erfc(|ω|r)/r.
        if omega == 0:
            self.share, self.omega, self.attenuated_share = short_range, 0.0, 0.0
        elif long_range == 0:
            self.share, self.omega, self.attenuated_share = 0.0, -omega, short_range
        else:
            self.share, self.omega, self.attenuated_share = short_range, omega, long_range - short_range
        self.last_density = self.last_coulomb = self.last_exchange = np.zeros(1)
        if fitting is not None:  # computes the integrals now, since the cycles run with one thread of BLAS
            fitting.get_naoaux()
            if self.attenuated_share:
                with fitting.range_coulomb(self.omega) as attenuated:
                    attenuated.get_naoaux()

    def __call__(self, orbitals: Sequence[np.ndarray]) -> np.ndarray:
        """Return G, (spin, n, n), for the density P = C Cᵀ of each spin's C. A closed shell has one C for both."""
        density = np.stack([spin @ spin.T for spin in orbitals])
        if self.fitting is None:
            coulomb, exchange = self._exact(density - self.last_density)
            coulomb, exchange = self.last_coulomb + coulomb, self.last_exchange + exchange
        else:
            coulomb, exchange = _fitted_coulomb(self.fitting, density.sum(axis=0)), np.zeros_like(density)
            for share, omega in (self.share, 0.0), (self.attenuated_share, self.omega):
                if share:
                    with self.fitting.range_coulomb(omega) if omega else nullcontext(self.fitting) as fitting:
                        exchange += share * _fitted_exchange(self._integrals(fitting, omega), orbitals)
        self.last_density, self.last_coulomb, self.last_exchange = density, coulomb, exchange
        return coulomb - exchange * (len(orbitals) / 2)

    def last_energies(self) -> tuple[np.float64, np.float64]:
        """Return the Coulomb and the exact-exchange energy of the last call's density."""
        density = self.last_density
        exchange = -np.vdot(density, self.last_exchange) * len(density) / 4
        return np.vdot(density.sum(axis=0), self.last_coulomb) / 2, exchange

    def _integrals(self, fitting: df.DF, omega: float) -> Iterable[np.ndarray]:
        if omega not in self.kept and (size := 4 * fitting.get_naoaux() * fitting.mol.nao**2) <= self.rough_memory:
            self.rough_memory -= size
            self.kept[omega] = [lib.unpack_tril(block).astype(np.float32) for block in _packed(fitting)]
        return self.kept.get(omega) or _packed(fitting)

    def _exact(self, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coulomb, full = self.solver.get_jk(self.solver.mol, density, with_k=bool(self.share))
        exchange = self.share * full if self.share else np.zeros_like(density)
        if self.attenuated_share:
            exchange += self.attenuated_share * self.solver.get_k(self.solver.mol, density, omega=self.omega)
        return coulomb.sum(axis=0), exchange


def _fitted_coulomb(fitting: df.DF, density: np.ndarray) -> np.ndarray:
    """Return J = Σ_Q B_Q tr(B_Q P), where (μν|λσ) ≈ Σ_Q B_Qμν B_Qλσ."""
    packed = lib.pack_tril(2 * density - np.diag(density.diagonal()))
    return lib.unpack_tril(sum((block @ packed) @ block for block in _packed(fitting)))


def _fitted_exchange(blocks: Iterable[np.ndarray], orbitals: Sequence[np.ndarray]) -> np.ndarray:
    """Return K = Σ_Q (B_Q C)(B_Q C)ᵀ for each spin's C. A block of B is (Q, n, n), or has packed triangles."""
    n = len(orbitals[0])

    def of_block(block: np.ndarray) -> list[np.ndarray]:
        integrals = lib.unpack_tril(block) if block.ndim == 2 else block
        halves = ((spin.T.astype(block.dtype, copy=False) @ integrals).reshape(-1, n) for spin in orbitals)
        return [half.T @ half for half in halves]

    exchange = np.zeros((len(orbitals), n, n))
    with threaded_map() as each:
        for parts in each(of_block, blocks):
            for matrix, part in zip(exchange, parts, strict=True):
                matrix += part
    return exchange


def _packed(fitting: df.DF) -> Iterator[np.ndarray]:
    """Yield B in blocks, (Q, n (n + 1) / 2)."""
    return fitting.loop(int(np.clip(BLOCK_BYTES / (8 * fitting.mol.nao**2), 8, 256)))
