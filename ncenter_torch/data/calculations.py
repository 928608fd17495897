"""What the cache holds. Workers import this module, so it must not lead to torch."""

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.cache import Calculation
from ncenter_torch.data.layout import pack


def _label(atoms: Atoms, theory: Theory) -> np.ndarray:
    """Return the energy followed by the packed Fock matrix of each spin, or nothing if the SCF does not converge."""
    from ncenter_torch.chemistry.scf import run_scf  # loads PySCF

    if atoms.pbc.any():
        return _label_crystal(atoms, theory)
    result = run_scf(atoms, theory)
    return np.empty(0) if result is None else np.append(result[1], pack(result[0]))


def _label_crystal(atoms: Atoms, theory: Theory) -> np.ndarray:
    """Return the energy, the k-mesh, and H(T) and S(T) flattened, or nothing if the SCF does not converge."""
    from ncenter_torch.chemistry.crystal import run_crystal  # loads PySCF

    result = run_crystal(atoms, theory)
    return np.empty(0) if result is None else np.hstack([result[1], result[0].shape[1:4], result[0].ravel()])


def _guess(atoms: Atoms, theory: Theory) -> np.ndarray:
    from ncenter_torch.chemistry.guess import guess_fock  # loads PySCF

    return pack(guess_fock(atoms, theory))


def _one_electron(atoms: Atoms, theory: Theory) -> np.ndarray:
    from ncenter_torch.chemistry.integrals import one_electron_matrices  # loads PySCF

    return pack(one_electron_matrices(atoms, theory))


def _guess_fock(atoms: Atoms, theory: Theory) -> np.ndarray:
    from ncenter_torch.chemistry.integrals import guess_fock_matrices  # loads PySCF

    return pack(guess_fock_matrices(atoms, theory))


LABEL = Calculation("labels-1", "Labelling", _label, min_parallel=2)
GUESS = Calculation("guesses-1", "Guess Fock matrices", _guess, min_parallel=32)
INTEGRALS = {
    "one_electron": Calculation("one-electron-1", "One-electron integrals", _one_electron, 64, n_matrices=10),
    "guess_fock": Calculation("guess-fock-1", "Guess Fock integrals", _guess_fock, 32, n_matrices=8),
}
"""The levels of integral features. Saved models depend on what they compute, so a change needs a new name."""
