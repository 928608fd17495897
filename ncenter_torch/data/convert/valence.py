"""How many electrons each element brings to another code's basis, found from its data."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers
from scipy.stats import qmc

from ncenter_torch.chemistry.results.crystal import Crystal
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.data.convert.detection import typical_1s_level
from ncenter_torch.data.formats.records import BlockRecord, Example
from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.shift_invert import ShiftInvert

CORES = (0, 2, 10, 18, 28, 36, 46, 54, 60, 68, 78, 86, 92)
"""The electrons that pseudopotentials usually replace."""

SAMPLING_ERROR = 0.75
"""How far a count of the electrons below a Fermi level may be off, in a metal."""

MAX_COMBINATIONS = 100_000

Valence = dict[int, int]
Choices = dict[int, set[int]]


class Total(NamedTuple):
    """The electrons of one cell."""

    atoms: Counter[int]
    electrons: float


def checked_valence(given: object) -> Valence:
    """Take a user's {symbol: electrons}, or None."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"valence is {given!r}, but must give each element's electrons, as in {{Mo:14,Te:6}}.")
    for symbol, count in (given or {}).items():
        if not atomic_numbers.get(symbol) or type(count) is not int or not 0 <= count <= atomic_numbers[symbol]:
            raise InputError(f"valence has {symbol}: {count!r}, but takes an element and at most its atomic number.")
    return {atomic_numbers[symbol]: count for symbol, count in (given or {}).items()}


def find_valence(
    examples: Iterable[Example], convert: Callable[[BlockRecord], ElectronicStructure], stated: Valence
) -> Valence:
    """Return the valence of those elements for which only one fits the usual cores, the levels and the totals.

    Args:
        convert: returns a record as an entry, with its Fermi level.
    """
    choices, totals = {z: {count} for z, count in stated.items()}, []
    for example in sorted(examples, key=lambda each: len(each.numbers)):
        atoms = Counter(example.numbers.tolist())
        if all(len(choices.get(z, ())) == 1 for z in atoms):
            continue
        entry = convert(record := example.read())
        for z in atoms.keys() - choices.keys():
            choices[z] = {record.valence[z]} if z in record.valence else _usual(entry, z)
        if (electrons := record.n_electrons or _below_fermi_level(entry)) is not None:
            totals.append(Total(atoms, electrons))
        for total in totals * len(atoms):
            choices |= _narrowed(choices, total, fixed={1, 2, *stated, *record.valence})
    return {z: min(own) for z, own in choices.items() if len(own) == 1}


def _usual(entry: ElectronicStructure, z: int) -> set[int]:
    has_1s = float(entry.sparse.values[(z,)].min()) < 0.6 * typical_1s_level(z)
    if has_1s or z <= 2:
        return {z}
    return {z - core for core in CORES[1:] if 0 < z - core <= 2 * entry.basis.size(z)}


def _below_fermi_level(entry: ElectronicStructure) -> float | None:
    if entry.known_fermi_level is None:
        return None
    solver, size = ShiftInvert(*Crystal.of(entry).problem()), entry.sparse.shape[-1]
    kpoints = qmc.Halton(3, scramble=False).random(1 + min(32, max(2, 4000 // size)))[1:]
    return 2 * float(np.mean([solver.count_below(kpoint, entry.known_fermi_level) for kpoint in kpoints]))


def _narrowed(choices: Choices, total: Total, fixed: set[int]) -> Choices:
    """Return the choices that can add up to the total. If none can, as for an ion, it says nothing."""
    options = [choices[z] for z in total.atoms]
    if math.prod(map(len, options)) > MAX_COMBINATIONS:
        return {}
    counts = list(total.atoms.values())
    if fitting := [own for own in product(*options) if abs(np.dot(own, counts) - total.electrons) < SAMPLING_ERROR]:
        return dict(zip(total.atoms, map(set, zip(*fitting, strict=True)), strict=True))
    if len(free := total.atoms.keys() - fixed) == 1:  # an unusual core
        (z,) = free
        share = (total.electrons - sum(n * min(choices[y]) for y, n in total.atoms.items() if y != z)) / total.atoms[z]
        is_closed = (z - round(share)) % 2 == 0 or not choices[z]
        if abs(share - round(share)) < 0.01 and 0 < round(share) < z and is_closed and choices[z] != {z}:
            return {z: {round(share)}}
    return {}
