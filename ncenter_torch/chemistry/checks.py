"""What a structure must satisfy before anything is computed for it. Nothing here imports PySCF."""

import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ncenter_torch.chemistry.plausibility import WARNED, doubt_about
from ncenter_torch.chemistry.state import charge_of, field_of, moments_of, spin_of
from ncenter_torch.errors import InputError

if TYPE_CHECKING:
    from ncenter_torch.orbitals.basis import Basis

MIN_DISTANCE = 0.1
"""Atoms closer than this (Å) count as coincident."""

MIN_CELL = 0.5
"""No lattice vector (Å) is shorter than this."""

MAX_COORDINATE = 1e6
"""Beyond this (Å), differences between positions lose too many digits."""

MIN_VACUUM = 5.0
"""A periodic structure is a molecule if an empty slab this thick (Å) crosses each periodic direction."""

TOUCHING_OVERLAP = 3e-3
"""But one whose orbitals overlap more than this with its images is a crystal, whatever its vacuum."""

PERIODIC = "periodic"
"""If this entry of `info` is True, a structure stays a crystal however much vacuum it has."""

_IF_A_MOLECULE = f"If it is a molecule, set pbc=False or leave {MIN_VACUUM:g} Å of vacuum between its images."


def check_structure(atoms: Atoms, basis: "Basis | None" = None) -> None:
    """Raise an InputError unless `atoms` is a molecule or a crystal that `basis`, if given, can describe.

    With a basis the structure is about to be used, and its positions are in Å, so an unlikely one gives a warning.
    """
    doubt = examine(atoms, basis)
    if doubt and basis is not None and atoms.info.get(WARNED) != doubt:
        warnings.warn(f"{atoms.get_chemical_formula()}: {doubt}", stacklevel=1)


def examine(atoms: Atoms, basis: "Basis | None" = None) -> str | None:
    """Refuse what `check_structure` refuses, and return what it would warn of."""
    if not isinstance(atoms, Atoms):
        raise InputError(f"it is a {type(atoms).__name__}, but must be an ase.Atoms.")
    if len(atoms) == 0:
        raise InputError("it has no atoms.")
    unknown = np.flatnonzero((atoms.numbers < 1) | (atoms.numbers >= len(chemical_symbols)))
    if len(unknown):
        raise InputError(f"atom {unknown[0]} has atomic number {atoms.numbers[unknown[0]]}, which is no element.")
    check_positions(atoms)
    _require_ordered(atoms)
    field = field_of(atoms)
    if not (molecule := as_molecule(atoms)).pbc.any():
        doubt = doubt_about(molecule)  # first, since missing hydrogens also upset the electron count
        _check_electrons(atoms, basis)
        return doubt
    if charge_of(atoms) or field.any():
        raise InputError(f"it is a crystal, which can have no charge or field. {_IF_A_MOLECULE}")
    moments_of(atoms)
    if basis is not None:
        basis.n_orbitals(np.unique(atoms.numbers))
    return None


def is_crystal(atoms: Atoms) -> bool:
    """Tell whether a structure is periodic in at least one direction that no vacuum crosses."""
    return bool(as_molecule(atoms).pbc.any())


def is_magnetic(atoms: Atoms) -> bool:
    """Tell whether a structure is a crystal with magnetic moments, and so has a matrix for each spin."""
    return is_crystal(atoms) and bool(moments_of(atoms).any())


def molecular_spin(atoms: Atoms) -> int:
    """Return a molecule's unpaired electrons, and 0 for a crystal, whose total moment is free."""
    return 0 if is_crystal(atoms) else spin_of(atoms)


def require_molecule(atoms: Atoms, subject: str) -> None:
    """Refuse a crystal. `subject` is what cannot serve one, in the plural."""
    if is_crystal(atoms):
        raise InputError(f"it is a crystal, but {subject} are for molecules. {_IF_A_MOLECULE}")


def as_molecule(atoms: Atoms) -> Atoms:
    """Return a non-periodic copy, in one piece, if `atoms` is periodic in name only; otherwise `atoms`."""
    if not atoms.pbc.any() or not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        return atoms
    positions = atoms.positions.copy()
    axes = np.flatnonzero(atoms.pbc & atoms.cell.array.any(axis=1))
    vectors = atoms.cell.array[axes]
    if len(axes) and len(atoms):
        if np.array_equal(atoms.info.get(PERIODIC), True):
            return atoms
        if np.linalg.matrix_rank(vectors) < len(axes):
            return atoms
        for vector, reciprocal in zip(vectors, np.linalg.pinv(vectors).T, strict=True):
            shifts = unwrapping_shifts(positions @ reciprocal, MIN_VACUUM * np.linalg.norm(reciprocal))
            if shifts is None:
                return atoms
            positions += np.outer(shifts, vector)
    molecule = atoms.copy()
    molecule.positions, molecule.pbc, molecule.cell = positions, False, np.zeros((3, 3))
    return molecule


def unwrapping_shifts(fractions: np.ndarray, vacuum: float) -> np.ndarray | None:
    """Return the whole cells by which atoms move to one side of the vacuum, or None if there is no vacuum."""
    if 1 - np.ptp(fractions) >= vacuum:
        return np.zeros(len(fractions))
    wrapped = np.sort(fractions % 1)
    gaps = np.diff(wrapped, append=wrapped[0] + 1)
    if gaps.max() < vacuum:
        return None
    shifts = -np.floor(fractions - wrapped[gaps.argmax()] - gaps.max() / 2)
    return shifts - shifts[0]


def check_positions(atoms: Atoms) -> None:
    """Raise an InputError unless the atoms are at finite, distinct places."""
    from scipy.spatial import KDTree  # slow to import, and labelling's workers do without

    unusable = np.flatnonzero(~(np.abs(atoms.positions) < MAX_COORDINATE).all(axis=1))
    if len(unusable):
        raise InputError(
            f"atom {unusable[0]} is at {atoms.positions[unusable[0]].tolist()}, but coordinates must be "
            f"finite (no NaN) and below {MAX_COORDINATE:g} Å."
        )
    molecule = as_molecule(atoms)
    if molecule.pbc.any():
        _check_lattice(atoms)
        return
    distances, nearest = KDTree(molecule.positions).query(molecule.positions, k=2)
    atom = distances[:, 1].argmin()
    if distances[atom, 1] < MIN_DISTANCE:
        other = next(index for index in nearest[atom] if index != atom)
        raise InputError(f"atoms {atom} and {other} coincide: they are {distances[atom, 1]:.3g} Å apart.")


def _require_ordered(atoms: Atoms) -> None:
    """ASE keeps a CIF's occupancies in `info`, and puts the most frequent element on each site."""
    sites = atoms.info.get("occupancy")
    for shares in sites.values() if isinstance(sites, Mapping) else ():
        if isinstance(shares, Mapping) and (
            len(shares) > 1 or not np.allclose(_numbers(shares.values()), 1, atol=0.01)
        ):
            site = ", ".join(f"{symbol} {share}" for symbol, share in shares.items())
            raise InputError(
                f"it has a partly occupied site ({site}), but a Hamiltonian needs whole atoms. "
                "Build an ordered supercell that has this composition."
            )


def _numbers(values: Iterable[object]) -> list[float]:
    return [float(value) for value in values if isinstance(value, Real)]  # a CIF has ? or . for the default


def _check_lattice(atoms: Atoms) -> None:
    from ase.geometry import minkowski_reduce
    from vesin import NeighborList

    periodic = atoms.pbc & atoms.cell.array.any(axis=1)
    if not (np.abs(atoms.cell.array) < MAX_COORDINATE).all():
        raise InputError(f"its cell must be finite (no NaN) and below {MAX_COORDINATE:g} Å.")
    vectors = atoms.cell.array[atoms.cell.array.any(axis=1)]
    if np.linalg.matrix_rank(vectors, tol=1e-6) < len(vectors):
        raise InputError("its cell vectors are linearly dependent.")
    cell = atoms.cell.complete().array
    if (shortest := np.linalg.norm(minkowski_reduce(cell, periodic)[0][periodic], axis=1).min()) < MIN_CELL:
        raise InputError(f"its cell repeats after {shortest:.3g} Å. Are its lengths in Å?")
    search = NeighborList(cutoff=MIN_CELL, full_list=False, n_threads=1)
    pairs, distances = search.compute(atoms.positions, cell, periodic, "Pd")
    if distances.min(initial=np.inf) < MIN_DISTANCE:
        first, second = sorted(pairs[distances.argmin()])
        raise InputError(
            f"atoms {first} and {second} coincide: they or their images are {distances.min():.3g} Å apart."
        )


def _check_electrons(atoms: Atoms, basis: "Basis | None") -> None:
    charge, spin = charge_of(atoms), spin_of(atoms)
    if basis is not None and not basis.counts(atoms.numbers):
        basis.n_orbitals(atoms.numbers)  # refuses an element that it lacks
        return
    electrons = int(atoms.numbers.sum()) - charge
    if basis is not None:
        electrons, room = basis.n_electrons(atoms.numbers, charge), 2 * basis.n_orbitals(atoms.numbers)
        if electrons > room:
            raise InputError(f"charge {charge} gives it {electrons} electrons, but the basis holds {room}.")
    if electrons <= 0:
        raise InputError(f"charge {charge} leaves it no electrons.")
    may_half_fill = basis is not None and basis.counted is not None and not spin  # as other codes do
    if not 0 <= spin <= electrons or ((electrons - spin) % 2 and not may_half_fill):
        is_bare = len(atoms) > 2 and 6 in atoms.numbers and 1 not in atoms.numbers
        advice = "It has no hydrogens: if they are missing, add them. Otherwise check" if is_bare else "Check"
        raise InputError(
            f"its {electrons} electrons (charge {charge}) contradict spin {spin}, the number of unpaired "
            f"electrons. {advice} its charge, and give a radical its spin, such as spin=1."
        )
    if basis is not None and electrons + spin > room:
        raise InputError(f"spin {spin} gives it more electrons of one spin than its {room // 2} orbitals hold.")
