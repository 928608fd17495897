"""A structure and one matrix, as plain data."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

from ase import Atoms

from ncenter_torch.chemistry.results.estimate import Estimate
from ncenter_torch.chemistry.state import charge_of, spin_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.saph import minimal_basis
from ncenter_torch.orbitals.sparse import BlockMatrix, Matrix, as_blocks

SAPH_TARGETS = ("saph", "saph_nonorthogonal")
HAMILTONIANS = ("fock", "lowdin", *SAPH_TARGETS)
TARGETS = (*HAMILTONIANS, "density", "overlap")


def basis_of(target: str, basis: Basis) -> Basis:
    """Return the orbitals that index a matrix of this kind, given those of the calculation."""
    return minimal_basis(basis) if target in SAPH_TARGETS else basis


@dataclass(frozen=True, eq=False)
class StoredMatrix:
    """The fields of an `ElectronicStructure`, and what they mean alike for a molecule and for a crystal."""

    atoms: Atoms
    stored: Matrix = field(repr=False)
    """The matrix in the form in which it came. `matrix` and `sparse` give it in either."""

    target: str
    """What the matrix is: `fock`, `lowdin`, `saph`, `saph_nonorthogonal`, `density` or `overlap`."""

    basis: Basis = field(repr=False)
    """The basis of the calculation. A SAPH is indexed by its valence shells only."""

    theory: Theory
    energy: float | None = None
    """The total energy, where the source gave one."""

    known_overlap: Matrix | None = field(default=None, repr=False)
    """The overlap of the whole basis, if at hand. Otherwise PySCF computes it when it is needed."""

    estimate: Estimate | None = field(default=None, repr=False)
    """What `error`, `level_errors` and `novelty` are read from."""

    known_fermi_level: float | None = field(default=None, repr=False)

    doubt: str | None = field(default=None, repr=False)
    """Why the relaxation of a prediction cannot be trusted, or None."""

    overlap_threshold: float | None = field(default=None, repr=False)
    """Bands drop the directions in which S(k) is below this. None chooses it from how S(T) is cut off."""

    @classmethod
    def of(cls, other: "StoredMatrix") -> Self:
        """Return another's fields as this class."""
        return cls(**{each.name: getattr(other, each.name) for each in fields(StoredMatrix)})

    @property
    def is_sparse(self) -> bool:
        """Whether the matrix came as blocks, as those of crystals and large molecules do."""
        return isinstance(self.stored, BlockMatrix)

    @cached_property
    def sparse(self) -> BlockMatrix:
        """The matrix as blocks between atoms. For a crystal this is H(T)."""
        return as_blocks(self.stored, self.atoms.numbers, basis_of(self.target, self.basis))

    @property
    def knows_electrons(self) -> bool:
        """Whether the electrons of all its elements are known. Release 1 did not count them in a custom basis."""
        is_outdated = self.theory.basis == "custom" and self.basis.counted is None
        return self.basis.counts(self.atoms.numbers) and not is_outdated

    @property
    def n_occupied(self) -> Any:
        """How many levels are occupied: a number, or for an open shell (α, β)."""
        electrons = basis_of(self.target, self.basis).n_electrons(self.atoms.numbers, charge_of(self.atoms))
        if spin := spin_of(self.atoms):
            return (electrons + spin) // 2, (electrons - spin) // 2
        if electrons % 2:
            raise InputError(f"it has {electrons} electrons in one set of levels, so one of those is half full.")
        return electrons // 2

    def _known_blocks_of_overlap(self) -> BlockMatrix | None:
        if self.target == "overlap":
            return self.sparse
        known = self.known_overlap
        return known if isinstance(known, BlockMatrix) and self.target not in SAPH_TARGETS else None
