"""The memory that the coarse SCF takes, known in a moment from the geometry."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from pyscf.lib.parameters import BOHR

from ncenter_torch.chemistry.basis_sets import atom_of
from ncenter_torch.chemistry.coarse_scf.coulomb import REACH
from ncenter_torch.chemistry.coarse_scf.fitting import SOFTEST, atom_functions
from ncenter_torch.chemistry.coarse_scf.screening import Screening
from ncenter_torch.chemistry.molecule import assemble
from ncenter_torch.chemistry.state import spin_of
from ncenter_torch.chemistry.theory import Theory

THRESHOLD = 2e-4
"""Orbitals that overlap less than this have no integrals in the response, if the basis is well conditioned."""

_DENSE_MATRICES = 42  # of each spin, in float64: most are a relaxation's history and the features
_SAMPLED_SHELLS = 60


def needed_bytes(
    screening: Screening, numbers: Sequence[int], threshold: float, dtype: type[np.floating], threads: int = 1
) -> float:
    """Return an estimate of the peak, from the integrals of a sample of the shells."""
    mol = screening.mol
    long, short = np.array([np.bincount(~atom_functions(element).is_long) for element in numbers]).T
    sample = np.random.default_rng(0).permutation(mol.nbas)[:_SAMPLED_SHELLS]
    products = [screening.products(shell, threshold) for shell in sample]
    counts = [
        len(p.rows) * (long.sum() + short @ screening.near_atoms(p, SOFTEST, REACH * threshold)) for p in products
    ]
    matrices = _DENSE_MATRICES * (2 if mol.spin else 1) + threads - 1
    dense = matrices * mol.nao**2 + 1.4 * int((long + short).sum()) ** 2
    return np.dtype(dtype).itemsize * float(np.mean(counts)) * mol.nbas + 8 * dense


def memory_of(atoms: Atoms, theory: Theory, gridless: bool = False) -> float:
    """Return the bytes for a molecule in a well-conditioned basis, without computing any integral."""
    numbers = atoms.numbers.tolist()
    mol = assemble([atom_of(element, theory) for element in numbers], atoms.positions / BOHR)
    mol.spin = spin_of(atoms)
    return needed_bytes(Screening(mol), numbers, THRESHOLD, np.float64 if gridless else np.float32)
