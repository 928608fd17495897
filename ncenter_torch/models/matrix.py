"""Models of a matrix in an atomic-orbital basis."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.checks import check_structure
from ncenter_torch.chemistry.electronic_structure import TARGETS, ElectronicStructure, basis_of
from ncenter_torch.chemistry.theory import Theory, charge_of
from ncenter_torch.errors import InputError, require_choice
from ncenter_torch.models.model import Model
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.blocks import MatrixBlocks


class MatrixModel(Model):
    """Predicts an `ElectronicStructure`. All arguments are plain data, as the model file stores them.

    Args:
        kinds: the elements and element pairs that it serves, such as [[8], [1], [8, 1], [1, 1]].
        basis, theory: the orbitals, and how the training matrices were computed.
        target: one of `TARGETS`.
        baseline: `guess` if the head gives the difference from the initial guess.
        charges: the total charges of the training structures.
    """

    def __init__(
        self,
        kinds: Iterable[Sequence[int]],
        basis: dict[str, Any],
        theory: Mapping[str, Any],
        target: str = "lowdin",
        baseline: str | None = None,
        charges: Sequence[int] = (0,),
        **shared: Any,
    ) -> None:
        require_choice("target", target, TARGETS)
        require_choice("target.baseline", baseline, (None, "guess"))
        self.basis, self.theory = Basis.from_json(basis), Theory(**theory)
        self.target, self.baseline, self.charges = target, baseline, list(charges)
        served = [tuple(kind) for kind in kinds]
        super().__init__(MatrixBlocks(basis_of(target, self.basis), served), served, **shared)
        self.settings |= {"basis": basis, "theory": asdict(self.theory), "charges": self.charges}
        self.settings |= {"target": target, "baseline": baseline}

    def baselines(self, structures: Sequence[Atoms], **cache: Any) -> Iterator[np.ndarray | float]:
        """Yield what is added to the head's output for each structure."""
        if self.baseline is None:
            yield from [0.0] * len(structures)
            return
        from ncenter_torch.data.guesses import guess_focks  # loads PySCF

        for atoms, fock in zip(structures, guess_focks(structures, self.theory, **cache), strict=True):
            yield ElectronicStructure(atoms, fock, "fock", self.basis, self.theory).to(self.target).matrix

    def _as_atoms(self, structure: Any) -> Atoms:
        atoms = super()._as_atoms(structure)
        if atoms is not structure:
            from ncenter_torch.chemistry.molecule import require_same_basis  # loads PySCF

            self._require_known((int(element),) for element in set(atoms.numbers))
            require_same_basis(structure, self.theory)
        return atoms

    def _check(self, atoms: Atoms) -> None:
        check_structure(atoms, self.basis)
        super()._check(atoms)
        if charge_of(atoms) not in self.charges:
            known = ", ".join(map(str, self.charges))
            raise InputError(f"its charge is {charge_of(atoms)}, but this model was trained on charge {known}.")

    def _results(self, structures: list[Atoms], values: list[np.ndarray]) -> list[Any]:
        baselines = self.baselines(structures, progress=False)
        return [
            ElectronicStructure(atoms, matrix + baseline, self.target, self.basis, self.theory)
            for atoms, matrix, baseline in zip(structures, values, baselines, strict=True)
        ]
