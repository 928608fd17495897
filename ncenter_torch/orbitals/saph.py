"""The symmetry-adapted projected Hamiltonian (SAPH): a minimal-basis matrix with a large basis's levels."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from ase.data import chemical_symbols
from torch import Tensor

from ncenter_torch.errors import InputError
from ncenter_torch.orbitals.basis import SHELL_LETTERS, Basis
from ncenter_torch.orbitals.spectra import overlap_power, solve, transform

MIN_PROJECTION = 0.1
"""An empty level is passed over if it adds less than this norm to the span of the levels below it.

The LUMO sets the gap, so a hundredth of this is enough for it.
"""

DEGENERACY = 1e-6
"""Levels closer than this (Hartree) are kept or passed over together, which preserves the point group."""

_PERIODS = [(0,), (0, 1), (0, 1), (0, 2, 1), (0, 2, 1), (0, 3, 2, 1), (0, 3, 2, 1)]  # l, in filling order


@cache
def _core_and_valence(element: int) -> tuple[list[int], list[int]]:
    """Return the l of the core shells, innermost first, and of the valence shells of a free atom."""
    core: list[tuple[int, int]] = []
    electrons = element
    for period, ls in enumerate(_PERIODS, start=1):
        shells = [(period - max(l - 1, 0), l) for l in ls]
        capacity = sum(4 * l + 2 for l in ls)
        if electrons <= capacity:
            break
        core += shells
        electrons -= capacity
    valence = [l for l in ls if l < 2]
    electrons -= 2
    for n, l in shells[1:-1]:  # an f or d shell is valence while it fills, and core afterwards
        if electrons > 4 * l + 2:
            core.append((n, l))
        elif electrons > 0:
            valence.append(l)
        electrons -= 4 * l + 2
    return [l for _, l in sorted(core)], sorted(valence)


def _valence_shells(basis: Basis, element: int) -> list[int]:
    """Return the positions of the valence shells among the element's shells."""
    core, valence = _core_and_valence(element)
    explicit, hidden = list(core), basis.core_electrons.get(element, 0)
    while hidden > 0 and explicit:  # an ECP replaces the innermost shells
        hidden -= 4 * explicit.pop(0) + 2
    chosen = []
    for l in valence:
        candidates = [n for n, shell in enumerate(basis.shells[element]) if shell == l][explicit.count(l) :]
        if hidden or not candidates:
            symbol = chemical_symbols[element]
            raise InputError(f"SAPH finds no valence {SHELL_LETTERS[l]} shell for {symbol} in this basis.")
        chosen.append(candidates[0])
    return sorted(chosen)


def minimal_basis(basis: Basis) -> Basis:
    """Return the valence shells of `basis`: 1s for H, 2s and 2p for C, N and O, and so on."""
    basis.n_electrons(basis.shells)  # refuses a basis whose cores are not known
    return Basis(
        {z: tuple(shells[n] for n in _valence_shells(basis, z)) for z, shells in basis.shells.items()},
        {z: sum(4 * l + 2 for l in _core_and_valence(z)[0]) for z in basis.shells},
    )


def minimal_orbitals(basis: Basis, numbers: Sequence[int]) -> list[int]:
    """Return the rows of a structure's full matrix that belong to the minimal basis."""
    masks = {
        z: [n in _valence_shells(basis, z) for n, l in enumerate(basis.shells[z]) for _ in range(2 * l + 1)]
        for z in set(numbers)
    }
    return np.flatnonzero(np.concatenate([masks[z] for z in numbers])).tolist()


def saph(fock: Tensor, overlap: Tensor, basis: Basis, numbers: Sequence[int], charge: int = 0) -> Tensor:
    """Return the orthogonal SAPH, P̄ diag(ε_V) P̄ᵀ, where P̄ is the orthogonal factor of P = S_BF U_FV.

    B is the minimal basis. V holds the occupied valence levels and the lowest empty levels that project on B.
    """
    rows = minimal_orbitals(basis, numbers)
    valence_electrons = minimal_basis(basis).n_electrons(numbers, charge)
    n_core = (basis.n_electrons(numbers, charge) - valence_electrons) // 2
    levels, orbitals = solve(fock, overlap)
    levels, projections = levels[n_core:], overlap[rows] @ orbitals[:, n_core:]
    orthonormal = overlap_power(overlap[rows][:, rows], -0.5) @ projections
    kept = _projecting_levels(levels.numpy(force=True), orthonormal.numpy(force=True), valence_electrons // 2)
    left, _, right = torch.linalg.svd(projections[:, kept])
    return transform(torch.diag(levels[kept]), left @ right)


def _projecting_levels(levels: np.ndarray, projections: np.ndarray, n_occupied: int) -> list[int]:
    """Choose as many levels as the minimal basis has orbitals, from the bottom, by Gram-Schmidt."""
    size = len(projections)
    groups = np.split(np.arange(len(levels)), np.flatnonzero(np.diff(levels) > DEGENERACY) + 1)
    for threshold in MIN_PROJECTION / 4.0 ** np.arange(6):
        kept: list[int] = []
        residual = projections.copy()
        for group in groups:
            directions, norms, _ = np.linalg.svd(residual[:, group], full_matrices=False)
            least = 0 if group[0] < n_occupied else threshold / 100 if group[0] == n_occupied else threshold
            if len(kept) + len(group) <= size and norms.min() >= least:
                kept += group.tolist()
                residual -= directions @ (directions.T @ residual)
            if len(kept) == size:
                return kept
    raise InputError(f"no {size} levels project on the minimal basis, so SAPH is not defined.")
