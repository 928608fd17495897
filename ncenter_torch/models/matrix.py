"""Models of a matrix in an atomic-orbital basis."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.checks import check_structure
from ncenter_torch.chemistry.electronic_structure import TARGETS, ElectronicStructure, basis_of
from ncenter_torch.chemistry.theory import Theory, charge_of
from ncenter_torch.data.calculations import GUESS, INTEGRALS
from ncenter_torch.data.integrals import cached_matrices
from ncenter_torch.errors import InputError, require_choice
from ncenter_torch.models.model import Model
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.blocks import MatrixBlocks
from ncenter_torch.structures.batch import Batch

_LEVEL_OF_BASELINE = {"one_electron": "one_electron", "relaxed_guess": "guess_fock"}


class MatrixModel(Model):
    """Predicts an `ElectronicStructure`. All arguments are plain data, as the model file stores them.

    Args:
        kinds: the elements and element pairs that it serves, such as [[8], [1], [8, 1], [1, 1]].
        basis, theory: the orbitals, and how the training matrices were computed.
        target: one of `TARGETS`.
        baseline: what the head gives the difference from: None, `guess`, `relaxed_guess` or `one_electron`.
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
        require_choice("target.baseline", baseline, (None, "guess", *_LEVEL_OF_BASELINE))
        self.basis, self.theory = Basis.from_json(basis), Theory(**theory)
        self.target, self.baseline, self.charges = target, baseline, list(charges)
        served = [tuple(kind) for kind in kinds]
        super().__init__(MatrixBlocks(basis_of(target, self.basis), served), served, basis=self.basis, **shared)
        self.settings |= {"basis": basis, "theory": asdict(self.theory), "charges": self.charges}
        self.settings |= {"target": target, "baseline": baseline}

    @property
    def recipe(self) -> dict[str, Any]:
        """The config groups that describe this model."""
        target = {"name": self.target, "baseline": self.baseline}
        return {"features": self.settings["features"], "model": self.settings["head"], "target": target}

    def integrals(self, structures: Sequence[Atoms], **cache: Any) -> Sequence[np.ndarray] | None:
        """Return the matrices that the features read, if any. `cache` goes to `cached_matrices`."""
        calculation = INTEGRALS.get(self.settings["features"].get("name"))
        return None if calculation is None else cached_matrices(calculation, structures, self.theory, **cache)

    def estimates(self, structures: Sequence[Atoms], baseline: str | None, **cache: Any) -> Iterator[Any]:
        """Yield the target matrix that a baseline gives for each structure, or zeros for None."""
        if baseline is None:
            yield from [0.0] * len(structures)
            return
        calculation = GUESS if baseline == "guess" else INTEGRALS[_LEVEL_OF_BASELINE[baseline]]
        for atoms, matrix in zip(
            structures, cached_matrices(calculation, structures, self.theory, **cache), strict=True
        ):
            guess, form = (matrix, "fock") if baseline == "guess" else (matrix[0], "lowdin")
            yield ElectronicStructure(atoms, guess, form, self.basis, self.theory).to(self.target).matrix

    def batch(self, structures: Sequence[Atoms], integrals: Sequence[np.ndarray] | None = None) -> Batch:
        batch = self.geometry(structures)
        if integrals is None:
            with TemporaryDirectory() as folder:
                integrals = list(self.integrals(structures, cache_dir=folder, progress=False) or ())
        return batch.with_matrices(integrals) if integrals else batch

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

    def _predict(self, molecules: list[Atoms], integrals: Sequence[np.ndarray] | None = None) -> list[Any]:
        with TemporaryDirectory() as folder:  # features and baseline share it, and the user's cache does not grow
            cache = {"cache_dir": folder, "progress": False}
            values = super()._predict(molecules, self.integrals(molecules, **cache))
            baselines = self.estimates(molecules, self.baseline, **cache)
            return [
                ElectronicStructure(atoms, matrix + baseline, self.target, self.basis, self.theory)
                for atoms, matrix, baseline in zip(molecules, values, baselines, strict=True)
            ]
