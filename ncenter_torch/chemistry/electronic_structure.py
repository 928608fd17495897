"""One structure with its matrix: what a model predicts and what a dataset holds."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from ncenter_torch.chemistry.theory import Theory, charge_of
from ncenter_torch.errors import InputError, require_choice
from ncenter_torch.orbitals import spectra
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.saph import minimal_basis, minimal_orbitals, saph

SAPH_TARGETS = ("saph", "saph_nonorthogonal")
HAMILTONIANS = ("fock", "lowdin", *SAPH_TARGETS)
TARGETS = (*HAMILTONIANS, "density", "overlap")


def basis_of(target: str, basis: Basis) -> Basis:
    """Return the orbitals that index a matrix of this kind, given those of the calculation."""
    return minimal_basis(basis) if target in SAPH_TARGETS else basis


@dataclass(frozen=True, eq=False)
class ElectronicStructure:
    """A structure and one matrix, from which the others follow where they can. Hartree, PySCF's order.

    Asking for something that the matrix does not determine, such as the Fock matrix of a SAPH, raises
    an InputError.
    """

    atoms: Atoms
    matrix: np.ndarray = field(repr=False)
    target: str
    """What `matrix` is: one of `TARGETS`."""

    basis: Basis = field(repr=False)
    """The basis of the calculation. A SAPH is indexed by its valence shells only."""

    theory: Theory
    energy: float | None = None
    """The total energy, where the source gave one."""

    known_overlap: np.ndarray | None = field(default=None, repr=False)
    """The overlap of the whole basis, if at hand. Otherwise PySCF computes it when it is needed."""

    @property
    def n_occupied(self) -> int:
        """How many of `orbital_energies` are doubly occupied."""
        basis = basis_of(self.target, self.basis)
        return basis.n_electrons(self.atoms.numbers, charge_of(self.atoms)) // 2

    @cached_property
    def overlap(self) -> np.ndarray:
        """The overlap of the orbitals that index `matrix`."""
        if self.target == "overlap":
            return self.matrix
        if self.target in SAPH_TARGETS:
            rows = minimal_orbitals(self.basis, self.atoms.numbers.tolist())
            return self._full_overlap[np.ix_(rows, rows)]
        return self._full_overlap

    @cached_property
    def fock(self) -> np.ndarray:
        """The Fock matrix in the ordinary, non-orthogonal basis."""
        self._require(("fock", "lowdin"), "the Fock matrix")
        if self.target == "fock":
            return self.matrix
        return spectra.undo_lowdin(_tensor(self.matrix), _tensor(self.overlap)).numpy()

    @cached_property
    def density(self) -> np.ndarray:
        """The density matrix of both spins in the ordinary basis, as PySCF's `make_rdm1` gives it."""
        if self.target == "density":
            return self.matrix
        self._require(("fock", "lowdin"), "the density matrix")
        return spectra.closed_shell_density(_tensor(self.fock), _tensor(self.overlap), self.n_occupied).numpy()

    @cached_property
    def orbital_energies(self) -> np.ndarray:
        """The levels in ascending order. Those of a SAPH start above the core."""
        self._require(HAMILTONIANS, "orbital energies")
        matrix = _tensor(self.matrix)
        if self.target in ("fock", "saph_nonorthogonal"):
            matrix = spectra.lowdin(matrix, _tensor(self.overlap))
        return torch.linalg.eigvalsh(matrix).numpy()

    def to(self, target: str) -> "ElectronicStructure":
        """Return the same calculation with another kind of matrix as its `matrix`."""
        require_choice("target", target, TARGETS)
        if target == self.target:
            return self
        return replace(self, matrix=self._matrix_for(target), target=target, known_overlap=self._full_overlap)

    def _matrix_for(self, target: str) -> np.ndarray:
        if target == "overlap":
            return self._full_overlap
        if target in ("fock", "density"):
            return getattr(self, target)
        fock, overlap = _tensor(self.fock), _tensor(self.overlap)
        if target == "lowdin":
            return spectra.lowdin(fock, overlap).numpy()
        numbers = self.atoms.numbers.tolist()
        projected = saph(fock, overlap, self.basis, numbers, charge_of(self.atoms))
        if target == "saph":
            return projected.numpy()
        rows = minimal_orbitals(self.basis, numbers)
        return spectra.undo_lowdin(projected, overlap[rows][:, rows]).numpy()

    @cached_property
    def _full_overlap(self) -> np.ndarray:
        if self.known_overlap is not None:
            return self.known_overlap
        from ncenter_torch.chemistry.molecule import overlap  # loads PySCF

        return overlap(self.atoms, self.theory)

    def _require(self, targets: tuple[str, ...], wanted: str) -> None:
        if self.target not in targets:
            raise InputError(f"a {self.target} matrix does not determine {wanted}; use target={' or '.join(targets)}.")


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float64, device="cpu")
