"""Models that learn only a local remainder, and leave the rest to the response of a coarse SCF.

`chemistry.coarse_scf.calculation` has the equations.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.coarse_scf.outcome import Outcome
from ncenter_torch.chemistry.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.theory import Theory, spin_of
from ncenter_torch.data.cache import Calculation, cached_map
from ncenter_torch.data.calculations import CoarseLevel, read_outcome
from ncenter_torch.data.layout import pack

log = logging.getLogger(__name__)

RELAXED_TARGETS = ("fock", "lowdin")


def by_spin(stack: np.ndarray, index: int, atoms: Atoms) -> np.ndarray:
    """Return one of the matrices of a level of integrals as (spin, n, n)."""
    if not spin_of(atoms):
        return stack[index][None]
    mean, splitting = stack[index], stack[len(stack) // 2 + index]
    return np.stack([mean + splitting, mean - splitting])


@dataclass(frozen=True)
class Relaxation:
    """`stacks` are always the matrices of this level, for each structure."""

    level: CoarseLevel
    theory: Theory

    def responses(
        self,
        references: Iterable[ElectronicStructure],
        structures: Sequence[Atoms],
        stacks: Sequence[np.ndarray],
        names: Sequence[str],
        **cache: Any,
    ) -> Iterator[np.ndarray]:
        """Yield G[P − P₁] for each reference, in the Löwdin basis. `cache` goes to `cached_map`."""
        doubts = {}
        for count, outcome in enumerate(
            self._outcomes(self.level.response, references, structures, stacks, **cache), 1
        ):
            if doubt := outcome.doubt():
                doubts[names[count - 1]] = doubt
            if count == len(structures):
                _warn(doubts, "The fit may suffer from it.")
            yield outcome.matrix

    def predict_one(
        self, atoms: Atoms, name: str, learned: Callable[[np.ndarray], ElectronicStructure]
    ) -> ElectronicStructure:
        """Return the relaxed prediction, given what makes F₁ + R of a stack. The integrals are computed only once."""
        from ncenter_torch.chemistry.coarse_scf.calculation import Response, coarse_matrices  # these load PySCF
        from ncenter_torch.chemistry.coarse_scf.remainder import relax_prediction

        response = Response(atoms, self.theory, self.level.gridless)
        stack = coarse_matrices(response)
        entry = learned(stack)
        given = _fock_and_density(entry, stack)
        del stack
        return _finished([entry], [relax_prediction(response, *given)], [name])[0]

    def predict_many(
        self, entries: Sequence[ElectronicStructure], stacks: Sequence[np.ndarray], names: Sequence[str]
    ) -> list[ElectronicStructure]:
        """Relax the matrices F₁ + R, in workers if they are many. Without `names`, nothing is logged."""
        with TemporaryDirectory() as folder:
            structures, cache = [entry.atoms for entry in entries], {"cache_dir": folder, "progress": False}
            return _finished(
                entries, self._outcomes(self.level.relaxation, entries, structures, stacks, **cache), names
            )

    def _outcomes(
        self,
        calculation: Calculation,
        entries: Iterable[ElectronicStructure],
        structures: Sequence[Atoms],
        stacks: Sequence[np.ndarray],
        **cache: Any,
    ) -> Iterator[Outcome]:
        given = map(pack, map(_fock_and_density, entries, stacks))
        paths = cached_map(calculation, structures, replace(self.theory, density_fit=False), given=given, **cache)
        return (read_outcome(np.load(path)) for path in paths)


def _fock_and_density(entry: ElectronicStructure, stack: np.ndarray) -> np.ndarray:
    density = by_spin(stack, 1, entry.atoms)
    return np.stack([entry.to("lowdin").matrix.reshape(density.shape), density])


def _finished(
    entries: Sequence[ElectronicStructure], outcomes: Iterable[Outcome], names: Sequence[str]
) -> list[ElectronicStructure]:
    finished, doubts = [], {}
    for index, (entry, outcome) in enumerate(zip(entries, outcomes, strict=True)):
        lowdin = replace(entry, stored=outcome.matrix.reshape(entry.matrix.shape), target="lowdin")
        finished.append(replace(entry, stored=lowdin.to(entry.target).matrix, doubt=outcome.doubt()))
        if names and finished[-1].doubt:
            doubts[names[index]] = finished[-1].doubt
    _warn(doubts, "Expect larger errors than the estimate.")
    return finished


def _warn(doubts: dict[str, Any], consequence: str) -> None:
    """Name the first few structures, and count the others."""
    for name in list(doubts)[:5]:
        log.warning("%s: %s. %s", name, doubts[name], consequence)
    if len(doubts) > 5:
        log.warning("%d more structures have such a fault.", len(doubts) - 5)
