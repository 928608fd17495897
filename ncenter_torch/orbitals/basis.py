"""Which orbitals each element has, and where they stand in a matrix."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ase.data import chemical_symbols

from ncenter_torch.errors import InputError

SHELL_LETTERS = "spdfghiklmn"


@dataclass(frozen=True)
class Basis:
    """The spherical shells of each element, in the order of the matrix.

    >>> basis = Basis({1: (0, 0, 1), 8: (0, 0, 0, 1, 1, 2)})
    >>> basis.n_orbitals([8, 1, 1])
    24
    """

    shells: dict[int, tuple[int, ...]]
    """Atomic number -> the l of each shell."""

    core_electrons: dict[int, int] = field(default_factory=dict)
    """Atomic number -> electrons that the matrix does not describe, such as those inside an ECP."""

    counted: frozenset[int] | None = field(default=None, repr=False)
    """In another code's basis: the elements whose electrons are known. None elsewhere, where all are."""

    def size(self, element: int) -> int:
        """Return the number of orbitals on one atom."""
        if element not in self.shells:
            raise InputError(f"the basis has no orbitals for {chemical_symbols[element]}.")
        return sum(2 * l + 1 for l in self.shells[element])

    def n_orbitals(self, numbers: Iterable[int]) -> int:
        """Return the size of the matrix of a structure with these atomic numbers."""
        return sum(self.size(int(element)) for element in numbers)

    def n_electrons(self, numbers: Iterable[int], charge: int = 0) -> int:
        """Return the number of electrons that occupy the matrix's levels."""
        elements = list(map(int, numbers))
        if not self.counts(elements):
            symbol = chemical_symbols[min(set(elements).difference(self.counted or ()))]
            raise InputError(
                f"it is not known how many electrons {symbol} has in this basis, and so which levels are occupied. "
                f"Say so where the data are read, as in `ncenter convert valence={{{symbol}:N}}` or data.valence."
            )
        return sum(element - self.core_electrons.get(element, 0) for element in elements) - charge

    def counts(self, numbers: Iterable[int]) -> bool:
        """Say whether the electrons of these elements are known."""
        return self.counted is None or self.counted.issuperset(map(int, numbers))

    def with_valence(self, valence: Mapping[int, int]) -> "Basis":
        """Return the basis in which these elements have so many electrons, and those of the others are unknown."""
        own = {z: n for z, n in valence.items() if z in self.shells}
        return Basis(self.shells, {z: z - n for z, n in own.items() if n != z}, frozenset(own))

    def slices(self, element: int) -> list[slice]:
        """Return where each shell lies among the orbitals of one atom."""
        slices, start = [], 0
        for l in self.shells[element]:
            slices.append(slice(start, start + 2 * l + 1))
            start += 2 * l + 1
        return slices

    def labels(self, element: int) -> list[str]:
        """Name the shells 1s, 2s, 2p, ... by counting those of equal l within this basis."""
        shells = self.shells[element]
        return [f"{l + shells[: n + 1].count(l)}{SHELL_LETTERS[l]}" for n, l in enumerate(shells)]

    def to_json(self) -> dict[str, Any]:
        counted = {} if self.counted is None else {"counted": sorted(self.counted)}
        return {
            "shells": {str(element): list(shells) for element, shells in sorted(self.shells.items())},
            "core_electrons": {str(element): n for element, n in sorted(self.core_electrons.items())},
            **counted,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Basis":
        return cls(
            {int(element): tuple(map(int, shells)) for element, shells in stored["shells"].items()},
            {int(element): int(n) for element, n in stored["core_electrons"].items()},
            frozenset(map(int, stored["counted"])) if "counted" in stored else None,
        )


def joined(bases: Iterable[Basis]) -> Basis:
    """Return one basis for the elements of all, which must agree on those that they share."""
    shells: dict[int, tuple[int, ...]] = {}
    cores: dict[int, int] = {}
    is_foreign = False
    for basis in bases:
        is_foreign |= basis.counted is not None
        for z, own in basis.shells.items():
            core = basis.core_electrons.get(z, 0)
            if shells.setdefault(z, own) != own or (basis.counts([z]) and cores.setdefault(z, core) != core):
                raise InputError(
                    f"the ECP or the basis for {chemical_symbols[z]} differs from that of earlier structures."
                )
    return Basis(shells, {z: n for z, n in cores.items() if n}, frozenset(cores) if is_foreign else None)
