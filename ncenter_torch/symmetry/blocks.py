"""Equivariants sorted by the elements of their centers and by their behaviour when like atoms swap."""

from collections.abc import Iterator, Mapping
from itertools import combinations, permutations
from typing import NamedTuple, TypeVar

from ase.data import chemical_symbols
from torch import Tensor

from ncenter_torch.symmetry.equivariants import Irrep

Value = TypeVar("Value")

Elements = tuple[int, ...]
"""The atomic numbers of an atom, a pair or a triple, heaviest first."""


class BlockKey(NamedTuple):
    """What one feature matrix and all the targets that it serves have in common."""

    elements: Elements
    exchange: int
    """η: +1 or -1, the factor when two like atoms swap; 0 if all the elements differ."""

    irrep: Irrep

    def __str__(self) -> str:
        exchange = {1: " sym", -1: " antisym", 0: ""}[self.exchange]
        return f"{symbols(self.elements)}{exchange} {self.irrep}"


Blocks = dict[BlockKey, Tensor]
"""For each key, a tensor (sample, 2λ+1, channel). The samples are the batch's `tuples[key.elements]`."""


def symbols(elements: Elements) -> str:
    """Return a name such as "O-H"."""
    return "-".join(chemical_symbols[element] for element in elements)


def exchanges(elements: Elements) -> tuple[int, ...]:
    """Return the values of η that these elements allow."""
    return (0,) if len(set(elements)) == len(elements) else (1, -1)


def signed_permutations(n: int) -> Iterator[tuple[tuple[int, ...], int]]:
    """Yield each order of n things with its sign, the identity first."""
    for order in permutations(range(n)):
        yield order, (-1) ** sum(a > b for a, b in combinations(order, 2))


def select(blocks: Mapping[BlockKey, Value], elements: Elements, exchange: int = 0) -> dict[Irrep, Value]:
    """Return the equivariants of one kind of atom, pair or triple."""
    return {key.irrep: value for key, value in blocks.items() if key[:2] == (elements, exchange)}
