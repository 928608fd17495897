"""Choosing structures in rounds, by the error that a model of the earlier ones would estimate for them."""

from collections.abc import Mapping, Sequence

import numpy as np
from ase import Atoms
from pretraining.pool import SHARES, rattled

from ncenter_torch.models.uncertainty.estimator import Uncertainty
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.training.calibration import fit_whitening

ROUNDS, RANDOM_ROUNDS = 20, 8
"""The first rounds draw at random, so that what is common in the pool is common in the training set."""

THERMAL = ("given", "water")
"""These sources are distorted already."""


def choose(
    pool: Mapping[str, list[Atoms]], known: Sequence[Atoms], count: int, basis: Basis, rng: np.random.Generator
) -> list[Atoms]:
    """Return about `count` structures to add to the `known` ones. Each round takes its share from every source."""
    waiting, chosen = {source: list(own) for source, own in pool.items()}, list[Atoms]()
    uncertainty = Uncertainty(sorted(basis.shells), basis)
    total = sum(SHARES[source] for source, own in pool.items() if own)
    for number in range(ROUNDS):
        if is_ranked := number >= RANDOM_ROUNDS:
            fit_whitening(uncertainty, [*known, *chosen])
        for source, own in waiting.items():
            scores = [uncertainty.estimate(atoms).error for atoms in own] if is_ranked else rng.uniform(size=len(own))
            before, after = (round(SHARES[source] / total * count * n / ROUNDS) for n in (number, number + 1))
            for index in sorted(np.argsort(scores)[::-1][: after - before], reverse=True):
                atoms = own.pop(index)
                chosen.append(atoms.copy() if source in THERMAL else rattled(atoms, rng))
                chosen[-1].info = {"charge": int(atoms.info.get("charge", 0)), "source": source, "round": number}
    return chosen
