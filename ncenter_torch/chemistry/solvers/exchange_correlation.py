"""The semilocal exchange-correlation energy and potential, summed with NumPy's BLAS.

The grid, the basis functions' values and the functional are PySCF's.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pyscf import dft

from ncenter_torch.chemistry.threads import threaded_map

BLOCK_SIZE = 672
"""Points at a time: few enough for the processor's cache, and a multiple of the 56 that PySCF screens together."""


class ExchangeCorrelation:
    """A solver's functional on one grid.

    Args:
        memory: this many bytes of basis function values are kept between calls.
        dtype: of those values, and so of the sums within a block of points.
        negligible: a shell that stays below this on a block of points is left out there.
    """

    def __init__(
        self,
        solver: dft.rks.KohnShamDFT,
        grids: dft.Grids,
        memory: float = 0,
        dtype: type = np.float64,
        negligible: float = 1e-11,
    ) -> None:
        self.dtype, self.negligible = dtype, negligible
        self.mol, self.functional, self.numint = solver.mol, solver.xc, solver._numint
        self.family = self.numint.libxc.xc_type(solver.xc)
        self.coords, self.weights, self.memory = grids.coords, grids.weights, memory
        self.kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, orbitals: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
        """Return E = Σ_g w_g ρ_g ε_g and V = ∂E/∂P, (spin, n, n), for the density P = C Cᵀ of each spin's C.

        A closed shell has one C, for both spins together.
        """
        energy, potential = 0.0, np.zeros((len(orbitals), self.mol.nao, self.mol.nao))
        orbitals = [spin.astype(self.dtype, copy=False) for spin in orbitals]
        with threaded_map() as each:
            starts = range(0, len(self.weights), BLOCK_SIZE)
            for functions, part, halves in each(partial(self._on_block, orbitals), starts):
                energy += part
                block = np.ix_(functions, functions) if len(functions) < self.mol.nao else ...
                for matrix, half in zip(potential, halves, strict=False):
                    matrix[block] += half
        return float(energy), potential + potential.transpose(0, 2, 1)

    def _on_block(self, orbitals: Sequence[np.ndarray], start: int) -> tuple[np.ndarray, float, list[np.ndarray]]:
        """Return the functions that reach a block of points, its energy, and each spin's half of its potential."""
        functions, values = self._basis_values(start)
        if not len(functions):
            return functions, 0.0, []
        weights = self.weights[start : start + BLOCK_SIZE]
        density = np.stack([self._density(values, spin[functions]) for spin in orbitals], dtype=np.float64)
        per_electron, derivatives = self.numint.eval_xc_eff(
            self.functional, density if len(orbitals) == 2 else density[0], deriv=1, xctype=self.family
        )[:2]
        weighted = (derivatives.reshape(density.shape) * weights).astype(self.dtype)
        energy = (weights * density[:, 0].sum(axis=0)) @ per_electron
        return functions, energy, [self._half_potential(values, spin) for spin in weighted]

    def _basis_values(self, start: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the functions that reach a block, and their values and any gradients, (1 or 4, function, point)."""
        if start in self.kept:
            return self.kept[start]
        coords = np.asfortranarray(self.coords[start : start + BLOCK_SIZE])
        mask = dft.gen_grid.make_mask(self.mol, coords, cutoff=self.negligible)  # (group of points, shell)
        shells = mask.any(axis=0)
        functions = np.flatnonzero(np.repeat(shells, np.diff(self.mol.ao_loc)))
        if not len(functions):
            return functions, np.empty(0)
        near = self.mol.copy(deep=False)
        near._bas = self.mol._bas[shells]
        values = dft.numint.eval_ao(
            near, coords, deriv=int(self.family != "LDA"), non0tab=np.ascontiguousarray(mask[:, shells])
        )
        values = values.reshape(-1, len(coords), len(functions)).transpose(0, 2, 1).astype(self.dtype, copy=False)
        if values.nbytes <= self.memory:
            self.memory -= values.nbytes
            self.kept[start] = functions, values
        return functions, values

    def _density(self, values: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        """Return ρ = Σ ψ², then ∇ρ = 2 Σ ψ ∇ψ and τ = ½ Σ |∇ψ|² if the functional needs them: (variable, point)."""
        psi = orbitals.T @ values  # (1 or 4, orbital, point)
        density = np.einsum("ig,xig->xg", psi[0], psi)
        density[1:] *= 2
        if self.family == "MGGA":
            return np.vstack([density, np.einsum("xig,xig->g", psi[1:], psi[1:]) / 2])
        return density

    def _half_potential(self, values: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        """Return A with A + Aᵀ = V: A_μν = Σ_g w_g [φ_μ (½ v_ρ φ_ν + v_∇ρ · ∇φ_ν) + ¼ v_τ ∇φ_μ · ∇φ_ν]."""
        factors = np.vstack([weighted[0] / 2, weighted[1:4]])
        half = values[0] @ np.einsum("xg,xng->ng", factors, values).T
        if self.family == "MGGA":
            for gradient in values[1:]:
                half += gradient @ (gradient * (weighted[4] / 4)).T
        return half
