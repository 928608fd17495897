"""What a model serves: the kinds of atoms and pairs, the fields and the electronic states that it was trained on."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ncenter_torch.chemistry.checks import molecular_spin
from ncenter_torch.chemistry.state import charge_of, field_of
from ncenter_torch.errors import InputError
from ncenter_torch.features.interface import Features
from ncenter_torch.structures.tuples import find_pairs
from ncenter_torch.symmetry.blocks import Elements, symbols

log = logging.getLogger(__name__)

BONDING, SHORTER = 3.0, 0.88
DOUBTFUL_OVERLAP, OTHER_OVERLAP = 0.005, 0.1

States = dict[str, list[int]]
"""Formula -> [charge, spin], for features that cannot tell two states of a molecule apart."""


def require_kinds(kinds: Iterable[Elements], served: list[Elements], features: Features) -> None:
    for kind in sorted(kinds, key=len):
        if kind in served or len(kind) > features.n_centers:
            continue
        if len(kind) > 1:
            raise InputError(
                f"it has {symbols(kind)} within {features.pair_cutoff} Å, which no structure had that "
                "this model was trained on."
            )
        if kind[0] not in (elements := {z for known in served for z in known}):
            names = ", ".join(chemical_symbols[z] for z in sorted(elements))
            raise InputError(f"it contains {symbols(kind)}, but this model was trained on {names}.")


def all_kinds(kinds: Iterable[Elements]) -> list[Elements]:
    """Return the atoms and all pairs of the elements that occur."""
    elements = sorted({z for kind in kinds for z in kind}, reverse=True)
    return sorted(kind for size in (1, 2) for kind in combinations_with_replacement(elements, size))


def warn_of_unseen(unseen: Mapping[Elements, str]) -> None:
    """Take the first structure that has each kind of pair."""
    for kind, name in unseen.items():
        log.warning("%s has %s pairs, which no training structure had. Expect larger errors.", name, symbols(kind))


def shortest_pairs(structures: Iterable[Atoms], known: Iterable[Sequence[float]] = ()) -> dict[Elements, float]:
    """Return the least distance (Å) of each pair of elements within `BONDING`. `known` has rows [z, z', distance]."""
    shortest: dict[Elements, float] = {(int(first), int(second)): length for first, second, length in known}
    for atoms in structures:
        pairs, _, vectors = find_pairs([atoms], BONDING)
        kinds, lengths = np.sort(atoms.numbers[pairs])[:, ::-1], np.linalg.norm(vectors, axis=1).round(3)
        for kind in set(map(tuple, kinds.tolist())):
            shortest[kind] = min(shortest.get(kind, BONDING), float(lengths[(kinds == kind).all(axis=1)].min()))
    return dict(sorted(shortest.items()))


def warn_of_short_pairs(
    structures: Sequence[Atoms], names: Sequence[str], known: Iterable[Sequence[float]], trained: Collection[Elements]
) -> None:
    """Name the first structure in which a `trained` pair of elements is clearly closer than it was in training."""
    limits, warned = shortest_pairs([], known), set[Elements]()
    for atoms, name in zip(structures, names, strict=True):
        for kind, length in shortest_pairs([atoms]).items():
            if length < SHORTER * (limit := limits.get(kind, BONDING)) and kind in trained and kind not in warned:
                warned.add(kind)
                message = "%s has %s at %.2f Å, but no training structure had it below %.2f Å. Expect large errors."
                log.warning(message, name, symbols(kind), length, limit)


def require_similar_overlap(difference: float, name: str) -> None:
    """Take the largest difference between an element of a given overlap and that of the predicted one."""
    message = (
        f"{name}: its overlap differs from the predicted one by up to {difference:.2g}. Either its basis has "
        "other radial functions or signs than the training data's, or the structure is far from those."
    )
    if difference > OTHER_OVERLAP:
        raise InputError(f"{message} With overlap=predicted it is not used.")
    if difference > DOUBTFUL_OVERLAP:
        log.warning("%s Expect large errors.", message)


def may_have_other_kinds(atoms: Atoms, served: list[Elements], n_centers: int) -> bool:
    """Say, without a neighbour search, whether the elements could form a pair or triple that is not served."""
    elements, counts = np.unique(atoms.numbers, return_counts=True)
    counts = np.minimum(counts + n_centers * atoms.pbc.any(), n_centers)  # an atom may meet its own images
    spare = np.repeat(elements, counts)[::-1].tolist()
    return any(kind not in served for size in range(2, n_centers + 1) for kind in combinations(spare, size))


def distinct_fields(structures: Sequence[Atoms]) -> list[list[float]]:
    """Return the one electric field that all structures are in, or else the weakest and the strongest."""
    fields = sorted(np.unique([field_of(atoms) for atoms in structures], axis=0).tolist(), key=np.linalg.norm)
    return fields if len(fields) == 1 else [fields[0], fields[-1]]


def require_field(atoms: Atoms, fields: list[list[float]], sees_field: bool) -> None:
    field = field_of(atoms)
    if sees_field:
        if field.any() and not np.any(fields):
            raise InputError("it is in a field, but this model was trained without one.")
    elif np.abs(field - fields[0]).max() > 1e-10:
        raise InputError(f"its field is {field.tolist()}, but this model was trained in {fields[0]}.")


def distinct_states(structures: Sequence[Atoms], known: States | None) -> States:
    """Return the one state of each formula. It is empty if all are the same, and none was `known` before."""
    states = dict(known or {})
    for atoms in structures:
        formula, state = atoms.get_chemical_formula(), [charge_of(atoms), molecular_spin(atoms)]
        if states.setdefault(formula, state) != state:
            raise InputError(
                f"{formula} occurs with [charge, spin] = {states[formula]} and {state}, which features of the "
                "geometry cannot tell apart. Use +experiment=integrals or +experiment=network."
            )
    return states if known is not None or len(set(map(tuple, states.values()))) > 1 else {}


def require_state(atoms: Atoms, charges: list[int], spins: list[int], states: Mapping[str, list[int]]) -> None:
    for name, value, known in (("charge", charge_of(atoms), charges), ("spin", molecular_spin(atoms), spins)):
        if value not in known:
            trained = ", ".join(map(str, known))
            raise InputError(f"its {name} is {value}, but this model was trained on {name} {trained}.")
    formula, state = atoms.get_chemical_formula() if states else "", [charge_of(atoms), molecular_spin(atoms)]
    if states.get(formula, state) != state:
        charge, spin = states[formula]
        raise InputError(
            f"this model sees only the geometry, and knows {formula} with charge {charge} and spin {spin} alone."
        )
