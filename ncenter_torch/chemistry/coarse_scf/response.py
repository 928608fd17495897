"""How the Fock matrix responds to a change of the density. Matrices are (spin, n, n), in the Löwdin basis.

A closed shell has one spin. Each spin of an open shell has the density of the closed shell that doubles it.
"""

from functools import partial

import numpy as np
from ase import Atoms
from pyscf import gto

from ncenter_torch.chemistry.coarse_scf.coulomb import FittedCoulomb
from ncenter_torch.chemistry.coarse_scf.exchange import CHARGE_EXPONENT, FULL_EXCHANGE, ExchangeShare, charge_exponents
from ncenter_torch.chemistry.coarse_scf.memory import THRESHOLD, needed_bytes
from ncenter_torch.chemistry.coarse_scf.screening import Screening
from ncenter_torch.chemistry.molecule import to_mole
from ncenter_torch.chemistry.room import require_room
from ncenter_torch.chemistry.solvers.scf import check_method
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.chemistry.threads import thread_count
from ncenter_torch.errors import InputError

SEMILOCAL_SHARE, SEMILOCAL_RANGE = 0.25, 3.0
"""A functional's semilocal part responds like this share of exact exchange, within about this distance (Bohr)."""

SINGLE_FROM, SINGLE_OVERLAP = 100, 3e-5
"""From this many orbitals, integrals are held in float32, unless the overlap has an eigenvalue below the second."""


class Response:
    """G[ΔP] = J[ΔP] − ½ γ ∘ ΔP: the fitted Coulomb matrix at any distance, and exchange between Gaussian charges.

    Löwdin's orthogonalisation divides errors by the overlap's smallest eigenvalue, so that sets the screening.

    Args:
        gridless: the calculation is to be exactly symmetric, which also takes float64 at any size.
    """

    def __init__(self, atoms: Atoms, theory: Theory, gridless: bool = False) -> None:
        check_method(theory)
        self.atoms, self.theory, self.numbers, self.gridless = atoms, theory, atoms.numbers.tolist(), gridless
        self.mol = mol = to_mole(atoms, theory)
        self.n_occupied = mol.nelec if mol.spin else mol.nelec[:1]
        values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
        if values[0] < 1e-10:
            raise InputError(f"its basis is linearly dependent: the overlap has the eigenvalue {values[0]:.2g}.")
        self.root, self.inverse_root = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))

        double = gridless or mol.nao < SINGLE_FROM or values[0] < SINGLE_OVERLAP
        self.dtype: type[np.floating] = np.float64 if double else np.float32
        self.smallest_overlap = float(values[0])
        self.screening, self.threshold = Screening(mol), min(THRESHOLD, values[0] / 2)
        needs = partial(needed_bytes, self.screening, self.numbers, self.threshold, self.dtype, thread_count())
        require_room(len(atoms), mol.nao, needs)
        self.coulomb = FittedCoulomb(self.screening, self.numbers, self.threshold, self.dtype)
        self._factor = self.inverse_root.astype(self.dtype, copy=False)

        self.share, self.distances = ExchangeShare.of(theory), gto.inter_distance(mol)
        self.starts = mol.aoslice_by_atom()[:, 2]
        self.coulomb_gamma = FULL_EXCHANGE.between_charges(self.distances, np.full(mol.natm, CHARGE_EXPONENT))
        exact, near = self.gamma(self.share), self.on_orbitals(np.exp(-np.square(self.distances / SEMILOCAL_RANGE)))
        self._exchange_gamma = (exact + SEMILOCAL_SHARE * near * (self.gamma(FULL_EXCHANGE) - exact)).astype(self.dtype)

    def __call__(self, change: np.ndarray) -> np.ndarray:
        return self.hartree(change) + self.exchange(change)

    def gamma(self, share: ExchangeShare) -> np.ndarray:
        """Return (n, n): a kernel between the charges that stand for the orbitals."""
        atoms, sizes = self.mol._bas[:, gto.ATOM_OF], self.screening.sizes
        shells = share.between_charges(self.distances[np.ix_(atoms, atoms)], charge_exponents(self.screening.exponents))
        return shells.repeat(sizes, axis=0).repeat(sizes, axis=1)

    def exchange(self, change: np.ndarray) -> np.ndarray:
        return self._exchange_gamma * change / -2

    def hartree(self, change: np.ndarray, double: bool = False) -> np.ndarray:
        """Return J, (n, n), which is the same for both spins. `double` sums in float64, whatever the integrals are."""
        factor = self.inverse_root if double else self._factor
        matrix = factor @ self.coulomb(factor @ change.mean(axis=0).astype(factor.dtype) @ factor) @ factor
        return (matrix + matrix.T).astype(np.float64) / 2

    def lowdin(self, matrix: np.ndarray) -> np.ndarray:
        return self.inverse_root @ matrix @ self.inverse_root

    def on_orbitals(self, values: np.ndarray) -> np.ndarray:
        """Repeat the value of each atom, or of each pair of atoms, for its orbitals."""
        for axis in range(values.ndim):
            values = np.repeat(values, np.diff(self.starts, append=self.mol.nao), axis=axis)
        return values
