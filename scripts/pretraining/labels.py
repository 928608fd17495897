"""Training labels that stop early, and start from the coarse SCF, which training needs anyway.

Workers import this module, so it must not lead to torch.
"""

from dataclasses import replace

import numpy as np
from ase import Atoms
from pyscf import dft

from ncenter_torch.chemistry.solvers.scf import converge, make_solver
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.labelling.cache import Calculation, cached_map
from ncenter_torch.data.labelling.calculations import INTEGRALS
from ncenter_torch.data.storage.layout import pack, unpack

GRADIENT_TOLERANCE = 2e-4
"""This leaves an RMSE_full of about 0.1 meV."""


def _label(atoms: Atoms, theory: Theory) -> np.ndarray:
    """Return the packed Fock matrix of a closed shell, or nothing if the SCF does not converge."""
    (coarse,) = cached_map(INTEGRALS["coarse_scf"], [atoms], replace(theory, density_fit=False), progress=False)
    solver = make_solver(atoms, theory).set(conv_tol=1e-7, conv_tol_grad=GRADIENT_TOLERANCE, max_cycle=30)
    if not theory.is_hartree_fock:
        _build(solver.grids)
    values, vectors = np.linalg.eigh(solver.get_ovlp())
    inverse_root = vectors / np.sqrt(values) @ vectors.T
    density = inverse_root @ unpack(np.load(coarse)[1]) @ inverse_root
    fock = converge(solver, density, is_close=True, is_rough=True)
    return np.empty(0) if fock is None else pack(fock)


def _build(grids: dft.Grids) -> None:
    """Sort the points into boxes, as PySCF does. Its own way takes a fifteenth of a small molecule's label."""
    grids.build(sort_grids=False)
    order = np.lexsort(np.floor(grids.coords / dft.gen_grid.GROUP_BOX_SIZE).T)
    grids.coords, grids.weights = grids.coords[order], grids.weights[order]


QUICK_LABEL = Calculation("quick-labels-1", "Labelling", _label, min_parallel=2)
