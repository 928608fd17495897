"""Models of a matrix in an atomic-orbital basis."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.checks import check_structure
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure, basis_of
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.data.labelling.calculations import INTEGRALS, features_in
from ncenter_torch.data.labelling.integrals import cached_matrices, fresh_matrices, require_room_for
from ncenter_torch.errors import InputError, about
from ncenter_torch.models import scope
from ncenter_torch.models.acceleration import PredictedGuess
from ncenter_torch.models.baselines import Computed
from ncenter_torch.models.layouts import MagneticBlocks, SingleBlocks, SpinBlocks, StackedBlocks, for_two_spins
from ncenter_torch.models.model import Model, part_settings
from ncenter_torch.models.pieces import sparse_values
from ncenter_torch.models.relaxation import RELAXED_TARGETS, baseline_class
from ncenter_torch.models.sublattices import Sublattices
from ncenter_torch.models.targets import MatrixTarget
from ncenter_torch.models.uncertainty.estimator import Numbers, Uncertainty, warn_of_novelty
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.orbitals.kspace import chosen_threshold
from ncenter_torch.orbitals.sparse import BlockMatrix, Matrix, as_dense
from ncenter_torch.settings import Config, require_choice
from ncenter_torch.structures.batch import Batch

if TYPE_CHECKING:
    from ncenter_torch.chemistry.molecule import Mole

SPARSE_FROM = 100
"""A molecule of this many atoms is predicted as a crystal is: a few atoms or pairs at a time, and block-sparse."""


class MatrixModel(Model[ElectronicStructure]):
    """Predicts an `ElectronicStructure`. All arguments are plain data, as the model file stores them.

    `training.train` and `training.initial_model` fill them in from a dataset.

    Args:
        kinds: the elements and element pairs that it serves, such as `[[8], [1], [8, 1], [1, 1]]`.
        basis, theory: the orbitals, and how the training matrices were computed.
        target, baseline: see `MatrixTarget`.
        charges, spins: those of the training structures. Any spin but 0 makes the model unrestricted.
        states: formula -> [charge, spin], for features that cannot tell two states of a molecule apart.
        with_overlap: whether it predicts the overlap beside the Fock matrix.
        calibrated: whether it has an error estimate.
        relaxed: the head gives only what the response of the baseline's coarse SCF leaves, and predictions relax.
        zero: see `MatrixTarget`.
        energy_zero: the head gives H minus this times S. Near the Fermi level, errors of S then hardly move a band.
        overlap_threshold: what the predicted bands take as theirs.
        sublattices: [element, sign of its moment, number] for each kind of site, if it learns magnetic crystals.
        shortest: [element, element, distance] for the closest such pair in training. Closer ones give a warning.
        calibration: the error estimate's `Numbers`.
    """

    layout: SingleBlocks | StackedBlocks
    theory: Theory

    def __init__(
        self,
        kinds: Iterable[Sequence[int]],
        basis: Config,
        theory: Config,
        target: str = MatrixTarget.name,
        baseline: str | None = None,
        charges: Sequence[int] = (0,),
        spins: Sequence[int] = (0,),
        states: Mapping[str, list[int]] | None = None,
        with_overlap: bool = False,
        calibrated: bool = False,
        relaxed: bool = False,
        *,
        zero: Literal["free", "labels"] = "free",
        energy_zero: float = 0.0,
        overlap_threshold: float | None = None,
        sublattices: Sequence[Sequence[int]] = (),
        shortest: Sequence[Sequence[float]] = (),
        calibration: Mapping[str, Any] | None = None,
        **shared: Any,
    ) -> None:
        MatrixTarget(target, baseline, zero=zero)  # checks them
        self.zero, self.sublattices = zero, Sublattices.from_json(sublattices)
        self.target, self.baseline = target, baseline
        self.basis, self.theory, self.with_overlap = Basis.from_json(basis), Theory(**theory), with_overlap
        self.charges, self.spins, self.states = list(charges), list(spins), dict(states or {})
        served, n_spins = [tuple(kind) for kind in kinds], 2 if any(spins) else 1
        if with_overlap and (n_spins == 2 or target != "fock"):
            raise InputError("a model of crystals takes target=fock or overlap, and cannot also learn open shells.")
        any_pair = part_settings(shared["features"], shared["head"])[1].serves_any_pair
        layout = StackedBlocks if with_overlap else SpinBlocks if n_spins == 2 else SingleBlocks
        layout, seen = MagneticBlocks if sublattices else layout, self.sublattices.extended(self.basis)
        super().__init__(
            layout(basis_of(target, seen), scope.all_kinds(served) if any_pair else served),
            served,
            basis=seen,
            n_spins=n_spins,
            **shared,
        )
        self.settings |= {"with_overlap": with_overlap, "basis": basis, "theory": asdict(self.theory)}
        self.settings |= {"charges": self.charges, "target": target, "baseline": baseline}
        self.settings |= {"spins": self.spins, "states": self.states}
        self.settings |= {"sublattices": self.sublattices.to_json()} if sublattices else {}
        self.settings |= {"shortest": [list(row) for row in shortest]} if shortest else {}
        self.settings |= {"zero": zero} if zero != "free" else {}
        self.set_energy_zero(energy_zero)
        self.set_overlap_threshold(overlap_threshold)

        self.relaxed = relaxed
        if relaxed:
            require_choice("the target of a model that relaxes", target, RELAXED_TARGETS)
            self.settings["relaxed"] = True
        self.offset = baseline_class(baseline, relaxed)(baseline, target, self.basis, self.theory)
        """The baseline itself."""

        self._integrals = INTEGRALS[self.level] if self.level else None
        self._calculations = set(filter(None, (self._integrals, self.offset.calculation)))
        self.needs_integrals = bool(self._calculations)
        if self.needs_integrals and (with_overlap or self.theory.is_gth):
            raise InputError(
                "crystals and GTH bases take features=density and no baseline, as +experiment=crystal has."
            )
        self.uncertainty: Uncertainty | None = None
        if calibrated:
            self.set_uncertainty(self.new_uncertainty(Numbers(**calibration or {})))

    @property
    def recipe(self) -> dict[str, Config]:
        """The config groups that describe this model."""
        target = {"name": self.target, "baseline": self.baseline, "zero": self.zero}
        return {"features": self.settings["features"], "model": self.settings["head"], "target": target}

    def predict_from(self, given: ElectronicStructure, name: str = "the structure") -> ElectronicStructure:
        """Predict for an entry's structure, and use that entry's overlap in place of a predicted one."""
        predicted = self.predict(given.atoms, [name])
        with about(name):
            if any(given.basis.shells[z] != self.basis.shells[z] for z in set(given.atoms.numbers.tolist())):
                raise InputError("its overlap has other shells than the model.")
            overlap, matrix = given.sparse_overlap, predicted.stored
        if self.target == "overlap":
            return predicted
        if self.with_overlap:
            change = overlap.plus(-1, predicted.sparse_overlap)
            scope.require_similar_overlap(max(float(x.abs().max()) for x in change.values.values()), name)
            matrix = predicted.sparse.plus(self.energy_zero, change)
        if predicted.is_sparse:
            return replace(predicted, stored=matrix, known_overlap=overlap)
        return replace(predicted, stored=as_dense(matrix), known_overlap=as_dense(overlap))

    def accelerate(self, mf: Any) -> Any:
        """Return a copy of a PySCF mean-field object whose `kernel()` gives the same converged result sooner.

        It starts from the predicted density, and a Kohn-Sham calculation does most of its cycles on a coarse grid. The
        functional and the basis may be others than the model's. Gradients, scanners and optimisers work as on `mf`.
        """
        from ncenter_torch.chemistry.solvers.accelerated import accelerated  # loads PySCF

        with about("accelerate"):
            return accelerated(mf, PredictedGuess(self))

    def check(self, structures: "Iterable[Atoms | Mole]", names: Sequence[str] | None = None) -> list[Atoms]:
        try:
            return super().check(structures, names)
        except InputError as error:
            raise InputError(self.sublattices.in_words(str(error))) from None

    def as_seen(self, atoms: Atoms) -> Atoms:
        return self.sublattices.renumbered(atoms)

    def label(self, reference: ElectronicStructure, baseline: np.ndarray | None) -> Matrix:
        """Return what the head should give for a reference, as `layout.to_blocks` takes it."""
        values = self.layout.label(reference, baseline if self.baseline else None)
        if self.sublattices.numbers and isinstance(values, BlockMatrix):
            return values.renumbered(self.as_seen(reference.atoms).numbers, self.layout.basis)
        return values

    def batch(self, structures: Sequence[Atoms], integrals: Sequence[np.ndarray] | None = None) -> Batch:
        if self.level is None:
            return self.geometry(structures)
        with fresh_matrices(self._integrals if integrals is None else None, structures, self.theory) as computed:
            stacks = [features_in(stack, self.level, self.n_spins) for stack in computed or integrals or ()]
        return self.geometry(structures).with_matrices(stacks)

    def integrals(self, structures: Sequence[Atoms], **cache: Any) -> Computed:
        """Return the matrices that the features read, if any. `cache` goes to `cached_matrices`."""
        return cached_matrices(self._integrals, structures, self.theory, **cache) if self._integrals else None

    def values(self, molecules: Sequence[Atoms], integrals: Sequence[np.ndarray] | None = None) -> Sequence[Matrix]:
        """Return what the head gives. This is where a large structure, or a crystal, becomes block-sparse."""
        large = {index for index, atoms in enumerate(molecules) if atoms.pbc.any() or len(atoms) >= SPARSE_FROM}
        if not large:
            return super().values(molecules, integrals)
        small = [index for index in range(len(molecules)) if index not in large]
        given = None if integrals is None else [integrals[index] for index in small]
        values = dict(zip(small, super().values([molecules[index] for index in small], given), strict=True))
        for index in sorted(large):
            batch = self.batch([molecules[index]], None if integrals is None else [integrals[index]])
            scope.require_kinds(batch.tuples, self.served, self.features)
            blocks = sparse_values(self, self.layout, batch)
            if self.sublattices.numbers:
                blocks = blocks.renumbered(molecules[index].numbers, self.basis)
            values[index] = as_dense(blocks) if self.needs_integrals else blocks
        return [values[index] for index in range(len(molecules))]

    def assemble(self, atoms: Atoms, values: Matrix, baseline: np.ndarray | None) -> ElectronicStructure:
        """Return the prediction that the head's values and the baseline add up to."""
        matrix, overlap = self.layout.matrices(values, atoms, self.target)
        matrix = as_dense(matrix) + baseline if self.baseline and baseline is not None else matrix
        estimate = None if self.uncertainty is None else self.uncertainty.estimate(atoms)
        fields = atoms, matrix, self.target, self.basis, self.theory, None, overlap, estimate
        return ElectronicStructure(*fields, overlap_threshold=self.overlap_threshold)

    def predict_cached(self, structures: Sequence[Atoms]) -> list[ElectronicStructure]:
        """Predict training structures, whose integrals are in the cache, with no checks and no warnings."""
        values, computed = (
            self.values(structures, self.integrals(structures, progress=False)),
            self.offset.cached(structures),
        )
        sums = list(map(self.assemble, structures, values, self.offset.matrices(structures, computed)))
        return self.offset.finish(sums, computed, names=[])

    def new_uncertainty(self, numbers: Numbers | None = None) -> Uncertainty:
        """Return an error estimate of this model's shape, still to be calibrated."""
        return Uncertainty(self.elements, self.layout.basis, numbers, self.sublattices.renumbered)

    def set_uncertainty(self, uncertainty: Uncertainty) -> None:
        self.uncertainty, self.settings["calibrated"] = uncertainty, True
        self.settings["calibration"] = asdict(uncertainty.numbers)

    def set_energy_zero(self, energy: float) -> None:
        self.energy_zero = float(energy)
        if energy and isinstance(self.layout, StackedBlocks):
            self.layout.zero = self.settings["energy_zero"] = self.energy_zero

    def set_overlap_threshold(self, threshold: float | None) -> None:
        self.overlap_threshold = threshold
        if threshold is not None:
            self.settings["overlap_threshold"] = chosen_threshold(None, threshold)

    def forget_calibration(self) -> None:
        self.uncertainty = None
        self.settings.pop("calibrated", None)
        self.settings.pop("calibration", None)

    def n_rows(self, element: int) -> int:
        return self.layout.basis.size(element)

    def _from_mole(self, mol: "Mole") -> Atoms:
        atoms = super()._from_mole(mol)
        from ncenter_torch.chemistry.molecule import require_same_basis  # loads PySCF

        self._require_elements(atoms)
        require_same_basis(mol, self.theory)
        return atoms

    def _check(self, atoms: Atoms) -> None:
        check_structure(atoms, self.basis)
        for calculation in self._calculations:
            require_room_for(calculation, atoms, self.theory, self.basis)
        scope.require_state(atoms, self.charges, self.spins, self.states)
        if self.target != "overlap":
            self.sublattices.require_known(atoms)

    def _predict(self, structures: list[Atoms], names: Sequence[str]) -> list[ElectronicStructure]:
        predictions = self.offset.predict(structures, names, self._learned)
        if self.uncertainty is not None:
            predictions = list(map(self.uncertainty.with_bonds_checked, predictions))
        warn_of_novelty(names, [prediction.novelty or 0 for prediction in predictions])
        if shortest := self.settings.get("shortest"):
            scope.warn_of_short_pairs(structures, names, shortest, self.kinds)
        return predictions

    def _learned(self, structures: Sequence[Atoms], computed: Computed) -> list[ElectronicStructure]:
        shared = self._integrals is self.offset.calculation  # as it often is
        with nullcontext(computed) if shared else fresh_matrices(self._integrals, structures, self.theory) as integrals:
            values = self.values(structures, integrals)
        return list(map(self.assemble, structures, values, self.offset.matrices(structures, computed)))

    # The names of release 1

    def estimates(
        self, structures: Sequence[Atoms], baseline: str | None, **cache: Any
    ) -> Iterator[np.ndarray | float]:
        other = replace(self.offset, name=baseline)
        matrices = other.matrices(structures, other.cached(structures, cache.get("progress", True)))
        return (0.0 if matrix is None else matrix for matrix in matrices)

    def head_values(self, matrix: np.ndarray) -> np.ndarray:
        return for_two_spins(matrix, self.target) if self.n_spins == 2 else matrix
