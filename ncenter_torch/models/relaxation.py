"""The coarse SCF as a baseline. With it, a model can learn a local remainder and leave the rest to its response.

`chemistry.coarse_scf.calculation` has the equations.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.coarse_scf.filling import fill
from ncenter_torch.chemistry.coarse_scf.outcome import Outcome
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.data.labelling.cache import Calculation, cached_map
from ncenter_torch.data.labelling.calculations import COARSE_LEVELS, CoarseLevel, read_outcome
from ncenter_torch.data.labelling.integrals import in_parallel
from ncenter_torch.data.storage.layout import pack
from ncenter_torch.errors import about
from ncenter_torch.models.baselines import Baseline, Computed, Learned, by_spin

log = logging.getLogger(__name__)

RELAXED_TARGETS = ("fock", "lowdin")

THREADED_BLAS_FROM = 50
"""Atoms. For fewer, the threads of BLAS take more from those of PySCF and PyTorch than they give."""

Entries = list[ElectronicStructure]


class CoarseBaseline(Baseline):
    """Predictions do not relax, but are doubted if their coarse SCF has no gap or is not self-consistent."""

    def finish(self, sums: Entries, computed: Computed, names: Sequence[str]) -> Entries:
        checked = []
        for entry, stack in zip(sums, computed or (), strict=True):
            fock, density = (by_spin(stack, index, entry.atoms) for index in (0, 1))
            fillings = [fill(own, round(np.trace(spin) / 2)) for own, spin in zip(fock, density, strict=True)]
            checked.append(replace(entry, doubt=Outcome.of(fock, 0.0, fillings, density).doubt()))
        _warn(names, [entry.doubt for entry in checked])
        return checked


class RelaxedBaseline(Baseline):
    """The head learns R in F = F₁ + R + G[P(F) − P₁], and a prediction solves that equation."""

    @property
    def level(self) -> CoarseLevel:
        return COARSE_LEVELS[str(self.name)]

    def of_labels(
        self, references: Iterable[ElectronicStructure], structures: list[Atoms], names: list[str], progress: bool
    ) -> Iterator[np.ndarray | None]:
        computed = self.cached(structures, progress)
        paths = self._run(self.level.response, references, structures, computed, None, progress)
        _warn(names, [_read(path).doubt() for path in paths], "The fit may suffer from it.")
        return self.matrices(structures, computed, (_read(path).matrix for path in paths))

    def predict(self, structures: Sequence[Atoms], names: Sequence[str], learned: Learned) -> Entries:
        """In this process, a structure's integrals are computed once for both steps. Workers compute them twice."""
        if in_parallel(self.level.matrices, len(structures)):
            return super().predict(structures, names, learned)
        return [self._predict_one(atoms, name, learned) for atoms, name in zip(structures, names, strict=False)]

    def finish(self, sums: Entries, computed: Computed, names: Sequence[str]) -> Entries:
        with TemporaryDirectory() as folder:
            paths = self._run(self.level.relaxation, sums, [entry.atoms for entry in sums], computed, folder, False)
            return _finished(sums, map(_read, paths), names)

    def _predict_one(self, atoms: Atoms, name: str, learned: Learned) -> ElectronicStructure:
        from ncenter_torch.chemistry.coarse_scf.calculation import Response, coarse_matrices  # these load PySCF
        from ncenter_torch.chemistry.coarse_scf.remainder import relax_prediction
        from ncenter_torch.chemistry.threads import serial_blas

        with about(name), serial_blas() if len(atoms) < THREADED_BLAS_FROM else nullcontext():
            response = Response(atoms, self.theory, self.level.gridless)
            stack = coarse_matrices(response)
            (entry,) = learned([atoms], [stack])
            given = _fock_and_density(entry, stack)
            del stack
            return _finished([entry], [relax_prediction(response, *given)], [name])[0]

    def _run(
        self,
        calculation: Calculation,
        entries: Iterable[ElectronicStructure],
        structures: Sequence[Atoms],
        computed: Computed,
        folder: str | None,
        progress: bool,
    ) -> list[Path]:
        given = map(pack, map(_fock_and_density, entries, computed or ()))
        return cached_map(
            calculation, structures, replace(self.theory, density_fit=False), folder, None, progress, given
        )


def baseline_class(name: str | None, relaxed: bool) -> type[Baseline]:
    if name not in COARSE_LEVELS:
        return Baseline
    return RelaxedBaseline if relaxed else CoarseBaseline


def _read(path: Path) -> Outcome:
    return read_outcome(np.load(path))


def _fock_and_density(entry: ElectronicStructure, stack: np.ndarray) -> np.ndarray:
    density = by_spin(stack, 1, entry.atoms)
    return np.stack([entry.to("lowdin").matrix.reshape(density.shape), density])


def _finished(entries: Entries, outcomes: Iterable[Outcome], names: Sequence[str]) -> Entries:
    finished = []
    for entry, outcome in zip(entries, outcomes, strict=True):
        lowdin = replace(entry, stored=outcome.matrix.reshape(entry.matrix.shape), target="lowdin")
        finished.append(replace(entry, stored=lowdin.to(entry.target).matrix, doubt=outcome.doubt()))
    _warn(names, [entry.doubt for entry in finished])
    return finished


def _warn(
    names: Sequence[str], doubts: Sequence[str | None], consequence: str = "Expect larger errors than the estimate."
) -> None:
    for name, doubt in zip(names, doubts, strict=False):
        if doubt:
            log.warning("%s: %s. %s", name, doubt, consequence)
