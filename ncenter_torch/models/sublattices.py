"""Atoms of one element with moments up, down or none, as different elements to the features and the head."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ncenter_torch.chemistry.checks import is_magnetic
from ncenter_torch.chemistry.state import moments_of
from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.basis import Basis

_MOMENTS = {1: "a positive magnetic moment", -1: "a negative magnetic moment", 0: "no magnetic moment"}


@dataclass(frozen=True)
class Sublattices:
    """The first kind of site of an element keeps its atomic number. Its others borrow one, from 118 downwards."""

    numbers: dict[tuple[int, int], int]
    """(element, sign of the moment) -> what the model calls it. It is empty in a model without magnetic crystals."""

    @classmethod
    def from_json(cls, rows: Iterable[Sequence[int]]) -> "Sublattices":
        return cls({(z, sign): number for z, sign, number in rows})

    def to_json(self) -> list[list[int]]:
        return [[*site, number] for site, number in self.numbers.items()]

    def including(self, structures: Sequence[Atoms]) -> "Sublattices":
        if not (self.numbers or any(map(is_magnetic, structures))):
            return self
        numbers, sites = (
            dict(self.numbers),
            sorted({site for atoms in structures for site in _sites(atoms)}, reverse=True),
        )
        for z, sign in sites:
            taken = {*numbers.values(), *(element for element, _ in sites)}
            spare = max(set(range(1, len(chemical_symbols))) - taken)
            numbers.setdefault((z, sign), spare if z in numbers.values() else z)
        return Sublattices(numbers)

    def require_known(self, atoms: Atoms) -> None:
        if not self.numbers and is_magnetic(atoms):
            raise InputError("it has magnetic moments, but this model was trained on no crystal that has.")
        for z, sign in set(_sites(atoms)).difference(self.numbers) if self.numbers else ():
            known = " or ".join(_MOMENTS[other] for element, other in self.numbers if element == z)
            turned = ", once all moments are turned so that most point up" * is_reversed(atoms)
            raise InputError(
                f"it has {chemical_symbols[z]} with {_MOMENTS[sign]}{turned}, but this model knows it only with "
                f"{known}. Set its initial magnetic moments as the training structures had them."
            )

    def renumbered(self, atoms: Atoms) -> Atoms:
        if not self.numbers:
            return atoms
        renumbered = atoms.copy()
        renumbered.numbers = [self.numbers.get(site, site[0]) for site in _sites(atoms)]
        return renumbered

    def extended(self, basis: Basis) -> Basis:
        return replace(basis, shells=basis.shells | {n: basis.shells[z] for (z, _), n in self.numbers.items()})

    def in_words(self, message: str) -> str:
        """Replace the symbols of borrowed numbers."""
        for (z, sign), number in self.numbers.items():
            if number != z:
                name = chemical_symbols[z] + {1: "↑", -1: "↓", 0: "°"}[sign]
                message = re.sub(rf"\b{chemical_symbols[number]}\b", name, message)
        return message


def is_reversed(atoms: Atoms) -> bool:
    """Tell whether most moments point down. A model sees them all turned, and α and β swapped."""
    return is_magnetic(atoms) and bool(np.sign(moments_of(atoms)).sum() < 0)


def _sites(atoms: Atoms) -> list[tuple[int, int]]:
    signs = np.sign(moments_of(atoms)) if is_magnetic(atoms) else np.zeros(len(atoms))
    signs = -signs if is_reversed(atoms) else signs
    return list(zip(atoms.numbers.tolist(), signs.astype(int).tolist(), strict=True))
