"""A PySCF mean-field object that holds a molecule's orbitals. PySCF is loaded only when one is asked for."""

import math
from typing import Any

from ncenter_torch.chemistry.results.molecule import Molecule


def to_pyscf(entry: Molecule) -> Any:
    orbitals, levels, occupations = entry.orbitals, entry.orbital_energies, entry.occupations

    from ncenter_torch.chemistry.solvers.scf import plain_solver

    solver = plain_solver(entry.atoms, entry.theory)
    solver.mol.basis = entry.theory.basis  # PySCF chooses a fitting basis by the name
    solver.mo_coeff, solver.mo_energy, solver.mo_occ = orbitals.copy(), levels.copy(), occupations
    solver.e_tot = math.nan if entry.energy is None else entry.energy  # PySCF's 0 would pass for an energy
    solver.verbose = solver.mol.verbose = type(solver.mol).verbose
    return solver
