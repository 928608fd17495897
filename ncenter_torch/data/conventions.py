"""The orders in which programs list the orbitals of a shell."""

from collections.abc import Callable, Iterable

import numpy as np

from ncenter_torch.orbitals.basis import Basis


def _ascending(l: int) -> list[tuple[int, int]]:
    return [(m, 1) for m in range(-l, l + 1)]


def _pyscf(l: int) -> list[tuple[int, int]]:
    return [(1, 1), (-1, 1), (0, 1)] if l == 1 else _ascending(l)


CONVENTIONS: dict[str, Callable[[int], list[tuple[int, int]]]] = {"pyscf": _pyscf, "m": _ascending}
"""Name -> the (m, sign relative to PySCF) of each orbital in a shell of angular momentum l."""


def to_pyscf_order(matrix: np.ndarray, basis: Basis, numbers: Iterable[int], convention: str) -> np.ndarray:
    """Return `matrix`, whose shells follow `convention`, with PySCF's order and signs."""
    rows: list[int] = []
    signs = []
    for l in (l for element in numbers for l in basis.shells[element]):
        theirs = {m: (len(rows) + n, sign) for n, (m, sign) in enumerate(CONVENTIONS[convention](l))}
        rows += [theirs[m][0] for m, _ in _pyscf(l)]
        signs += [theirs[m][1] for m, _ in _pyscf(l)]
    return matrix[..., rows, :][..., rows] * np.outer(signs, signs)
