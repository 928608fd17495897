"""Models of a matrix in an atomic-orbital basis."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.checks import check_structure
from ncenter_torch.chemistry.electronic_structure import TARGETS, ElectronicStructure, basis_of
from ncenter_torch.chemistry.theory import Theory, charge_of, spin_of
from ncenter_torch.data.calculations import GUESS, INTEGRALS
from ncenter_torch.data.integrals import cached_matrices, fresh_matrices
from ncenter_torch.errors import InputError, require_choice
from ncenter_torch.models.model import Model
from ncenter_torch.models.spins import SpinBlocks
from ncenter_torch.models.uncertainty import Uncertainty
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.blocks import MatrixBlocks
from ncenter_torch.structures.batch import Batch

log = logging.getLogger(__name__)

_BASELINES = {
    None: None,
    "guess": GUESS,
    "one_electron": INTEGRALS["one_electron"],
    "relaxed_guess": INTEGRALS["guess_fock"],
}


class MatrixModel(Model):
    """Predicts an `ElectronicStructure`. All arguments are plain data, as the model file stores them.

    Args:
        kinds: the elements and element pairs that it serves, such as [[8], [1], [8, 1], [1, 1]].
        basis, theory: the orbitals, and how the training matrices were computed.
        target: one of `TARGETS`.
        baseline: what the head gives the difference from: None, `guess`, `relaxed_guess` or `one_electron`.
        charges, spins: those of the training structures. Any spin but 0 makes the model unrestricted.
        states: formula -> [charge, spin], for features that cannot tell two states of a molecule apart.
        calibrated: whether it has an error estimate.
    """

    def __init__(
        self,
        kinds: Iterable[Sequence[int]],
        basis: dict[str, Any],
        theory: Mapping[str, Any],
        target: str = "lowdin",
        baseline: str | None = None,
        charges: Sequence[int] = (0,),
        spins: Sequence[int] = (0,),
        states: Mapping[str, list[int]] | None = None,
        calibrated: bool = False,
        **shared: Any,
    ) -> None:
        require_choice("target", target, TARGETS)
        require_choice("target.baseline", baseline, _BASELINES)
        self.basis, self.theory = Basis.from_json(basis), Theory(**theory)
        self.target, self.baseline, self.charges = target, baseline, list(charges)
        self.spins, self.states = list(spins), dict(states or {})
        served, n_spins = [tuple(kind) for kind in kinds], 2 if any(spins) else 1
        layout = (SpinBlocks if n_spins == 2 else MatrixBlocks)(basis_of(target, self.basis), served)
        super().__init__(layout, served, basis=self.basis, n_spins=n_spins, **shared)
        self.settings |= {"basis": basis, "theory": asdict(self.theory), "charges": self.charges}
        self.settings |= {"target": target, "baseline": baseline, "spins": self.spins, "states": self.states}
        self._integrals = INTEGRALS.get(self.settings["features"].get("name"))
        self.uncertainty: Uncertainty | None = None
        if calibrated:
            self.set_uncertainty(self.new_uncertainty())

    @property
    def recipe(self) -> dict[str, Any]:
        """The config groups that describe this model."""
        target = {"name": self.target, "baseline": self.baseline}
        return {"features": self.settings["features"], "model": self.settings["head"], "target": target}

    def new_uncertainty(self) -> Uncertainty:
        """Return an error estimate of this model's shape, still to be calibrated."""
        return Uncertainty(self.elements, basis_of(self.target, self.basis))

    def set_uncertainty(self, uncertainty: Uncertainty) -> None:
        self.uncertainty, self.settings["calibrated"] = uncertainty, True

    def integrals(self, structures: Sequence[Atoms], **cache: Any) -> Sequence[np.ndarray] | None:
        """Return the matrices that the features read, if any. `cache` goes to `cached_matrices`."""
        return cached_matrices(self._integrals, structures, self.theory, **cache) if self._integrals else None

    def estimates(self, structures: Sequence[Atoms], baseline: str | None, **cache: Any) -> Iterator[Any]:
        """Yield the target matrix that a baseline gives for each structure, or zeros for None."""
        calculation = _BASELINES[baseline]
        matrices = cached_matrices(calculation, structures, self.theory, **cache) if calculation else None
        yield from self._baselines(structures, matrices)

    def head_values(self, matrix: np.ndarray) -> np.ndarray:
        """Return what the head should give for a matrix. With two spins, each is the closed shell that doubles it."""
        if matrix.ndim == 3:
            return 2 * matrix if self.target == "density" else matrix
        return np.stack([matrix, matrix]) if self.n_spins == 2 else matrix

    def assemble(self, atoms: Atoms, values: np.ndarray, baseline: Any) -> ElectronicStructure:
        """Return the prediction that the head's values and the baseline add up to."""
        if self.n_spins == 2 and (not spin_of(atoms) or self.target == "overlap"):
            values = values.mean(axis=0)
        matrix = (values / 2 if values.ndim == 3 and self.target == "density" else values) + baseline
        estimate = None if self.uncertainty is None else self.uncertainty.estimate(atoms)
        return ElectronicStructure(atoms, matrix, self.target, self.basis, self.theory, estimate=estimate)

    def batch(self, structures: Sequence[Atoms], integrals: Sequence[np.ndarray] | None = None) -> Batch:
        batch = self.geometry(structures)
        if self._integrals is None:
            return batch
        if integrals is None:
            with fresh_matrices(self._integrals, structures, self.theory) as computed:
                integrals = list(computed or ())
        if self.n_spins == 2:  # a closed shell has no differences between its spins
            integrals = [x if len(x) > self._integrals.n_matrices else np.concatenate([x, 0 * x]) for x in integrals]
        return batch.with_matrices(integrals)

    def _baselines(self, structures: Sequence[Atoms], matrices: Sequence[np.ndarray] | None) -> Iterator[Any]:
        """`matrices` holds for each structure its guess Fock matrix, or its stack of integrals."""
        if matrices is None:
            yield from [0.0] * len(structures)
            return
        for atoms, matrix in zip(structures, matrices, strict=True):
            guess, form = (matrix, "fock") if matrix.ndim == 2 else (matrix[0], "lowdin")
            if spin_of(atoms):
                splitting = 0.0 if matrix.ndim == 2 else matrix[len(matrix) // 2]
                guess = np.stack([guess + splitting, guess - splitting])
            yield ElectronicStructure(atoms, guess, form, self.basis, self.theory).to(self.target).matrix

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
        for name, value, known in (("charge", charge_of(atoms), self.charges), ("spin", spin_of(atoms), self.spins)):
            if value not in known:
                trained = ", ".join(map(str, known))
                raise InputError(f"its {name} is {value}, but this model was trained on {name} {trained}.")
        formula, state = atoms.get_chemical_formula(), [charge_of(atoms), spin_of(atoms)]
        if self.states.get(formula, state) != state:
            charge, spin = self.states[formula]
            raise InputError(
                f"this model sees only the geometry, and knows {formula} with charge {charge} and spin {spin} alone."
            )

    def _predict(self, molecules: list[Atoms], names: Sequence[str]) -> list[Any]:
        baseline = _BASELINES[self.baseline]
        with ExitStack() as stack:
            matrices = {
                calculation: stack.enter_context(fresh_matrices(calculation, molecules, self.theory))
                for calculation in {self._integrals, baseline}  # often one and the same
            }
            values = self.values(molecules, matrices[self._integrals])
            predictions = list(map(self.assemble, molecules, values, self._baselines(molecules, matrices[baseline])))
        _warn_of_novelty({name: p.novelty for name, p in zip(names, predictions, strict=False) if (p.novelty or 0) > 1})
        return predictions


def _warn_of_novelty(outside: dict[str, float]) -> None:
    if outside:
        name, novelty = max(outside.items(), key=lambda item: item[1])
        others = f", as are {len(outside) - 1} more" if len(outside) > 1 else ""
        log.warning("%s is outside the training range (novelty %.1f)%s. Expect larger errors.", name, novelty, others)
