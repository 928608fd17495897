"""Converged Hartree-Fock and Kohn-Sham calculations: restricted for closed shells, unrestricted for open ones."""

import warnings

import numpy as np
from ase import Atoms
from pyscf import df, dft, gto, lib, scf

from ncenter_torch.chemistry.methods import method_named
from ncenter_torch.chemistry.molecule import field_potential, to_mole
from ncenter_torch.chemistry.solvers import two_grid
from ncenter_torch.chemistry.state import field_of
from ncenter_torch.chemistry.theory import Theory

ENERGY_TOLERANCE = 1e-10
GRADIENT_TOLERANCE = 1e-8
DFT_GRADIENT_TOLERANCE = 1e-6
RETRY_GRADIENT_TOLERANCE = 1e-6
MAX_CYCLES = 60


def check_method(theory: Theory) -> None:
    """Refuse a method that is neither Hartree-Fock nor a functional that PySCF knows."""
    method_named(theory.method)


def functional_of(theory: Theory) -> str:
    """Return the functional without its dispersion correction, which leaves the Fock matrix as it is."""
    return method_named(theory.method).functional


def run_scf(atoms: Atoms, theory: Theory) -> tuple[np.ndarray, float] | None:
    """Return the Fock matrix and the energy, or None if even a second-order retry fails.

    An open shell has two Fock matrices, (α, β). The energy lacks the method's `dispersion_energy`.
    """
    solver = make_solver(atoms, theory)
    try:
        fock = converge(solver)
    except np.linalg.LinAlgError:
        return None
    return None if fock is None else (fock, float(solver.e_tot))


def converge(solver: scf.hf.SCF, density: np.ndarray | None = None, **hints: bool) -> np.ndarray | None:
    """Converge a PySCF mean-field object to its own tolerances, from `density` or else from its own guess.

    Return the Fock matrix, or None on failure. The orbitals, the energy and `converged` are left in `solver`.
    RKS and UKS take the two-grid scheme. Other solvers, and whatever it does not converge, take PySCF's DIIS and
    then its second-order solver, which settles for a gradient of `RETRY_GRADIENT_TOLERANCE`. The `hints` are those
    of `two_grid.solve`.
    """
    if two_grid.supports(solver) and (fock := two_grid.solve(solver, density, **hints)) is not None:
        return fock
    solver.kernel(density)
    if not solver.converged:
        tolerance = solver.conv_tol_grad or np.sqrt(solver.conv_tol)
        with lib.temporary_env(solver, conv_tol_grad=max(tolerance, RETRY_GRADIENT_TOLERANCE)):
            second_order = solver.newton().set(max_cycle=50)
            second_order.kernel(solver.mo_coeff, solver.mo_occ)
            solver.kernel(second_order.make_rdm1())  # DIIS gains the last digits
    return np.asarray(solver.get_fock()) if solver.converged else None


def make_solver(atoms: Atoms, theory: Theory) -> scf.hf.SCF:
    """Return PySCF's solver as labelling sets it up, before it has run."""
    gradient = GRADIENT_TOLERANCE if theory.is_hartree_fock else DFT_GRADIENT_TOLERANCE
    solver = plain_solver(atoms, theory).set(chkfile=None, max_cycle=MAX_CYCLES)
    return solver.set(conv_tol=ENERGY_TOLERANCE, conv_tol_grad=gradient, conv_check=False)


def plain_solver(atoms: Atoms, theory: Theory) -> scf.hf.SCF:
    """Return a solver for this level of theory, with PySCF's own tolerances and without any dispersion correction."""
    mol, field = to_mole(atoms, theory), field_of(atoms)
    if theory.is_hartree_fock:
        solver = scf.uhf.UHF(mol) if mol.spin else scf.RHF(mol)
    else:
        method = method_named(theory.method)
        solver = (dft.UKS if mol.spin else dft.RKS)(mol, xc=method.functional)
        solver.nlc, solver.disp, solver.gcp = "" if method.allows_vv10 else False, False, False
        solver.grids.level = theory.grid_level
    if theory.density_fit:
        solver = solver.density_fit(auxbasis=_fitting_basis(mol, theory))
    if field.any():
        core = solver.get_hcore() + field_potential(mol, field)
        solver.get_hcore = lambda *_: core
    return solver


def _fitting_basis(mol: gto.Mole, theory: Theory) -> dict:
    """Return the JK-fitting set that PySCF pairs with the basis's name, or an even-tempered one."""
    named = mol.copy(deep=False)
    named.basis = theory.basis
    with warnings.catch_warnings(action="ignore"):
        return df.make_auxbasis(named)
