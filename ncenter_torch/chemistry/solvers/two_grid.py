"""A Kohn-Sham SCF that iterates on a coarse grid and converges to the solution on the solver's own, fine one.

The cycles solve F[P] = h + G[P] + V_coarse[P] + Δ with a fixed correction Δ = V_fine[P₁] − V_coarse[P₁], which is
renewed at the current density a few times. At P = P₁ that is the fine grid's Fock matrix, and only there is
convergence declared. So the coarse grid sets the speed, and leaves no trace in the result. In the same way, the cycles
of a solver with four-center integrals use a density-fitted G, and Δ includes G_exact[P₁] − G_fitted[P₁].
"""

import warnings
from collections import deque
from collections.abc import Sequence

import numpy as np
from pyscf import df, dft, lib, scf

from ncenter_torch.chemistry.solvers.exchange_correlation import ExchangeCorrelation
from ncenter_torch.chemistry.solvers.hartree_exchange import HartreeExchange
from ncenter_torch.chemistry.threads import serial_blas

COARSE_LEVELS = {"LDA": 0, "GGA": 0, "MGGA": 1}
FIRST_RENEWAL = 1e-2
"""The orbital gradient at which the fine grid is first used."""

REDUCTION = 1e-3
"""The correction is renewed once the cycles have brought the last fine gradient down by this factor."""

STALLED = 0.3
"""If a renewal leaves more than this share of the fine gradient, all further cycles use the fine grid and exact G."""

GRID_MEMORY, FITTING_MEMORY = 0.125, 0.5
"""The parts of the solver's `max_memory` for the coarse grid's values, and for a fitting that it did not ask for."""

ROUGH_MEMORY = 0.2
"""A rough SCF has this part for the fine grid's values, and as much for the integrals of exchange."""

SMALLEST_OVERLAP = 1e-6
DIIS_SPACE = 12

_Terms = tuple[HartreeExchange, ExchangeCorrelation]


class Transparent:
    """The base of a mixin that leaves a solver's equations as they are."""


_PLAIN = dft.rks.RKS, dft.uks.UKS, dft.rks_symm.SymAdaptedRKS
_HARMLESS = df.df_jk._DFHF, scf.hf.SCF_Scanner
_EQUATIONS = {"get_veff", "get_jk", "get_fock", "get_occ", "eig", "make_rdm1", "energy_elec"}


def supports(solver: scf.hf.SCF) -> bool:
    """Tell whether this is plain RKS or UKS, density-fitted or not, in a basis without linear dependence."""
    if not _is_plain(type(solver)) or vars(solver).keys() & _EQUATIONS:
        return False
    if np.any(solver.level_shift) or np.any(solver.damp) or getattr(solver, "only_dfj", False):
        return False
    if type(getattr(solver, "with_df", None)) not in (df.DF, type(None)):
        return False
    library = solver._numint.libxc
    if library.xc_type(solver.xc) not in COARSE_LEVELS or library.needs_laplacian(solver.xc):
        return False
    return bool(np.linalg.eigvalsh(solver.get_ovlp())[0] > SMALLEST_OVERLAP)


def solve(
    solver: dft.rks.KohnShamDFT, density: np.ndarray | None = None, is_close: bool = False, is_rough: bool = False
) -> np.ndarray | None:
    """Return the converged Fock matrix and leave the results in `solver`, or return None after `max_cycle` cycles.

    The fine grid's orbital gradient ends below `conv_tol_grad`, and below √`conv_tol`.

    Args:
        is_close: `density` is nearer to the solution than the coarse grid's own would be, so it is the first P₁.
        is_rough: sum the grids and exchange in float32. That is quicker, and moves elements by up to a few 10⁻⁶ Ha.
    """
    if density is None:
        density = solver.get_init_guess(solver.mol, solver.init_guess)
    solver.initialize_grids(solver.mol, density)
    rough_memory = ROUGH_MEMORY * solver.max_memory * 1e6 if is_rough else 0
    repulsion = HartreeExchange(solver, getattr(solver, "with_df", None), rough_memory)
    own = repulsion, _on_grid(solver, solver.grids, is_rough, rough_memory)
    coarse = _on_grid(solver, _coarse_grid(solver), is_rough, GRID_MEMORY * solver.max_memory * 1e6)
    cheap = _fitted(repulsion), coarse
    with serial_blas():
        return _iterate(solver, own, cheap, density, is_close, is_rough)


def _iterate(
    solver: dft.rks.KohnShamDFT, own: _Terms, cheap: _Terms, density: np.ndarray, is_close: bool, is_rough: bool
) -> np.ndarray | None:
    (repulsion, semilocal), (cheap_repulsion, cheap_semilocal) = own, cheap
    tolerance = min(solver.conv_tol_grad or np.inf, np.sqrt(solver.conv_tol))
    core, overlap = solver.get_hcore(), solver.get_ovlp()
    shape = (2, *core.shape) if isinstance(solver, scf.uhf.UHF) else core.shape
    diis = Diis(overlap)

    orbitals = _factors(density, n_spins=len(shape) - 1)
    two_electron, coarse = cheap_repulsion(orbitals), cheap_semilocal(orbitals)[1]
    fock = core + two_electron + coarse
    correction, target, last_gradient = np.zeros_like(fock), max(FIRST_RENEWAL, tolerance), np.inf
    if is_close:
        density = np.stack([spin @ spin.T for spin in orbitals])
        rough = semilocal if is_rough else _on_grid(solver, solver.grids, is_rough=True)  # Δ is renewed in any case
        correction = rough(orbitals)[1] + _vv10(solver, density)[1] - coarse
        if cheap_repulsion is not repulsion:
            correction += repulsion(orbitals) - two_electron
        fock, target = diis.extrapolate(fock + correction, density), max(REDUCTION * FIRST_RENEWAL, tolerance / 2)
    for cycle in range(1, solver.max_cycle + 1):
        levels, coefficients = solver.eig(fock.reshape(shape), overlap)
        occupations = solver.get_occ(levels, coefficients)
        orbitals = _occupied(coefficients, occupations)
        density = np.stack([spin @ spin.T for spin in orbitals])
        two_electron = cheap_repulsion(orbitals)
        fock = core + two_electron + cheap_semilocal(orbitals)[1] + correction
        gradient = _gradient(solver, coefficients, occupations, fock.reshape(shape))
        grid = "solver's own" if cheap_semilocal is semilocal else "coarse"
        lib.logger.info(solver, "cycle= %d |g|= %.3g on the %s grid", cycle, gradient, grid)
        if gradient < target:
            if cheap_repulsion is not repulsion:
                two_electron = repulsion(orbitals)
            (energy, potential), (vv10_energy, vv10) = semilocal(orbitals), _vv10(solver, density)
            change = core + two_electron + potential + vv10 - fock
            fock, correction = fock + change, correction + change
            gradient = _gradient(solver, coefficients, occupations, fock.reshape(shape))
            lib.logger.info(solver, "|g|= %.3g on the solver's own grid", gradient)
            if gradient < tolerance:
                coulomb_energy, exchange_energy = repulsion.last_energies()
                energies = {"ecoul": coulomb_energy, "exc": exchange_energy + energy + vv10_energy}
                effective = lib.tag_array((fock - core).reshape(shape), **energies)
                solver.e_tot = solver.energy_tot(density.reshape(shape), core, effective)
                solver.mo_energy, solver.mo_coeff = solver.canonicalize(coefficients, occupations, fock.reshape(shape))
                solver.mo_occ, solver.cycles, solver.converged = occupations, cycle, True
                return fock.reshape(shape)
            if gradient > STALLED * last_gradient and cheap_semilocal is not semilocal:
                cheap_repulsion, cheap_semilocal, correction, diis = repulsion, semilocal, vv10, Diis(overlap)
            diis.shift(change)
            target, last_gradient = max(REDUCTION * gradient, tolerance / 2), gradient
        fock = diis.extrapolate(fock, density)
    return None


def _is_plain(kind: type) -> bool:
    """PySCF adds density fitting, scanning, a solvent and so on as classes with the bases (mixin, solver)."""
    if kind in _PLAIN or len(kind.__bases__) != 2 or "__name_mixin__" not in vars(kind):
        return kind in _PLAIN
    mixin, rest = kind.__bases__
    return (mixin in _HARMLESS or issubclass(mixin, Transparent)) and _is_plain(rest)


class Diis:
    """Pulay's extrapolation, with a history that outlives a renewal of the correction."""

    def __init__(self, overlap: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(overlap)
        self.orthogonal, self.dual = vectors / np.sqrt(values), vectors * np.sqrt(values)
        self.history: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=DIIS_SPACE)

    def extrapolate(self, fock: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Add a Fock matrix to the history, and return the Σ c_i F_i with Σ c_i = 1 that minimises |Σ c_i e_i|."""
        self._add(fock, self.dual.T @ density @ self.dual)
        focks, _, errors = zip(*self.history, strict=True)
        steps = np.stack(errors) - errors[-1]
        norms = np.linalg.norm(steps, axis=1) + np.finfo(float).tiny
        steps /= norms[:, None]
        weights = np.linalg.lstsq(steps @ steps.T, -steps @ errors[-1], rcond=1e-12)[0] / norms
        return fock + sum(weight * (old - fock) for weight, old in zip(weights[:-1], focks[:-1], strict=True))

    def shift(self, change: np.ndarray) -> None:
        """Add a constant to all Fock matrices of the history."""
        earlier = list(self.history)
        self.history.clear()
        for fock, density, _ in earlier:
            self._add(fock + change, density)

    def _add(self, fock: np.ndarray, orthogonal_density: np.ndarray) -> None:
        """Store a Fock matrix with its error e = FP − PF in an orthonormal basis."""
        product = self.orthogonal.T @ fock @ self.orthogonal @ orthogonal_density
        self.history.append((fock, orthogonal_density, (product - product.transpose(0, 2, 1)).ravel()))


def _coarse_grid(solver: dft.rks.KohnShamDFT) -> dft.Grids:
    grids = dft.Grids(solver.mol)
    grids.level = COARSE_LEVELS[solver._numint.libxc.xc_type(solver.xc)]
    grids.build()
    return min(solver.grids, grids, key=lambda grid: len(grid.weights))


def _on_grid(solver: dft.rks.KohnShamDFT, grids: dft.Grids, is_rough: bool, memory: float = 0) -> ExchangeCorrelation:
    if is_rough:
        return ExchangeCorrelation(solver, grids, memory, np.float32, negligible=1e-6)
    return ExchangeCorrelation(solver, grids, memory)


def _fitted(repulsion: HartreeExchange) -> HartreeExchange:
    """Return a density-fitted stand-in for four-center integrals if it fits in memory, else `repulsion` itself."""
    if repulsion.fitting is not None:
        return repulsion
    solver, mol = repulsion.solver, repulsion.solver.mol
    with warnings.catch_warnings(action="ignore"):
        fitting = df.DF(mol, df.make_auxbasis(mol))
    fitting.max_memory = solver.max_memory
    n_tensors = 2 if repulsion.attenuated_share else 1
    size = n_tensors * 8 * df.make_auxmol(mol, fitting.auxbasis).nao * mol.nao * (mol.nao + 1) / 2
    return HartreeExchange(solver, fitting) if size < FITTING_MEMORY * solver.max_memory * 1e6 else repulsion


def _vv10(solver: dft.rks.KohnShamDFT, density: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the energy and potential of any nonlocal correlation. It is dear and changes little, so only Δ has it."""
    if not solver.do_nlc():
        return 0.0, np.zeros_like(density[0])
    functional = solver.xc if solver._numint.libxc.is_nlc(solver.xc) else solver.nlc
    return solver._numint.nr_nlc_vxc(solver.mol, solver.nlcgrids, functional, density.sum(axis=0))[1:]


def _factors(density: np.ndarray, n_spins: int) -> Sequence[np.ndarray]:
    """Return a C with P = C Cᵀ for each spin, without any negative part of P. Two spins share a single P equally."""
    density = np.asarray(density)
    if density.ndim == 2 or n_spins == 1:
        density = np.stack([density.reshape(-1, *density.shape[-2:]).sum(axis=0) / n_spins] * n_spins)
    values, vectors = np.linalg.eigh(density)
    return _occupied(vectors, values)


def _occupied(coefficients: np.ndarray, occupations: np.ndarray) -> Sequence[np.ndarray]:
    """Return each spin's occupied orbitals, scaled by the roots of their occupations."""
    occupations = np.atleast_2d(occupations)
    coefficients = np.reshape(coefficients, (len(occupations), -1, occupations.shape[1]))
    return [c[:, n > 1e-12] * np.sqrt(n[n > 1e-12]) for c, n in zip(coefficients, occupations, strict=True)]


def _gradient(solver: scf.hf.SCF, coefficients: np.ndarray, occupations: np.ndarray, fock: np.ndarray) -> float:
    return float(np.linalg.norm(solver.get_grad(coefficients, occupations, fock)))
