"""From examples to fitted models: the features' contractions, then the head."""

import copy
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from ase import Atoms

from ncenter_torch.chemistry.theory import field_of
from ncenter_torch.errors import InputError, require_count
from ncenter_torch.models.model import Model
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Elements, symbols
from ncenter_torch.training import closed_form
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.memory import refuse_oversized
from ncenter_torch.training.ridge import Solution
from ncenter_torch.training.settings import TrainerSettings

log = logging.getLogger(__name__)

CONTRACTION_ATOMS = 6000
"""The contractions are fitted to evenly spaced structures with about this many atoms of each element."""


def fit_models(
    build: Callable[[list[Elements]], Model],
    reach: tuple[float, int],
    structures: Sequence[Atoms],
    values: Callable[[Model], Sequence[np.ndarray]],
    sizes: Sequence[int],
    trainer: TrainerSettings,
    seed: int,
    output_dir: str | Path | None,
) -> Iterator[tuple[int, Model]]:
    """Yield a model of the first n structures for each n in the rising `sizes`.

    Args:
        build: returns a new model for these kinds of atoms, pairs and triples.
        reach: the model's pair cutoff and number of centers.
        values: returns what the model's head should give for each structure.
    """
    n_fit = [size - trainer.n_validation(size) for size in sizes]
    found = [count_tuples(atoms, *reach) for atoms in structures]
    counts, largest = Counter[Elements](), Counter[Elements]()
    for own in found[: n_fit[-1]]:
        counts.update(own)
        largest |= own
    _require_all_kinds_early(found, n_fit[0])
    with torch.device("meta"):
        refuse_oversized(build(sorted(counts)), counts, largest, trainer.name != "gradient")

    model = build(sorted(counts))
    examples = Examples(model, structures, values(model))
    log.info("Fitting the features' contractions.")
    model.features.fit([examples.batch(chunk) for chunk in examples.chunks(_spread(found[: n_fit[-1]]))])
    log.info("Fitting %d sectors with up to %d inputs.", len(model.head.n_outputs), _widest(model))
    if trainer.name == "gradient":
        fits = [_zero_weights(examples, n, seed) for n in n_fit]
    else:
        fits = closed_form.fit_closed_form(examples, n_fit, counts, seed)

    for size, n, weights in zip(sizes, n_fit, fits, strict=True):
        own_examples = examples if size == sizes[-1] else Examples(copy.deepcopy(model), structures, examples.values)
        closed_form.assign(own_examples, weights)
        if trainer.name != "closed_form":
            from ncenter_torch.training.gradient import fit_gradient  # loads Lightning

            fit_gradient(own_examples, n, size, trainer, seed, output_dir)
        yield size, own_examples.model.eval()


def rising_sizes(sizes: Sequence[int], available: int) -> list[int]:
    if not available or not sizes:
        raise InputError("there are no structures to train on.")
    for size in sizes:
        require_count("a training size", size)
    if max(sizes) > available:
        raise InputError(f"{max(sizes)} training structures are asked for, but there are {available}.")
    return sorted(set(sizes))


def distinct_fields(structures: Sequence[Atoms]) -> list[list[float]]:
    """Return the one electric field that all structures are in, or else the weakest and the strongest."""
    fields = sorted(np.unique([field_of(atoms) for atoms in structures], axis=0).tolist(), key=np.linalg.norm)
    return fields if len(fields) == 1 else [fields[0], fields[-1]]


def count_tuples(atoms: Atoms, cutoff: float, n_centers: int) -> Counter[Elements]:
    batch = Batch.from_structures([atoms], cutoff, n_centers=n_centers)
    return Counter({kind: len(tuples.atoms) for kind, tuples in batch.tuples.items()})


def _require_all_kinds_early(found: list[Counter[Elements]], n_first: int) -> None:
    """Refuse a smallest fit that would have no data for a kind which later or held-out structures have."""
    missing = set().union(*found).difference(*found[:n_first])
    if missing:
        names = ", ".join(map(symbols, sorted(missing)))
        raise InputError(
            f"the first {n_first} training structures have no {names}, but later ones do. "
            "Use data.split=random, a larger first size, or a smaller trainer.validation_fraction."
        )


def _spread(found: list[Counter[Elements]]) -> list[int]:
    """Return a seeded choice of structures, which passes over those whose kinds are all well covered."""
    seen, chosen = Counter[Elements](), []
    for index in np.random.default_rng(0).permutation(len(found)).tolist():
        if any(seen[kind] < CONTRACTION_ATOMS / 3 ** len(kind) for kind in found[index]):
            seen.update(found[index])
            chosen.append(index)
    return sorted(chosen)


def _widest(model: Model) -> int:
    return max(map(model.head.width, model.head.n_outputs))


@torch.no_grad()
def _zero_weights(examples: Examples, size: int, seed: int) -> closed_form.Weights:
    """Return the start of gradient training: the intercepts, and the scales of inputs and outputs."""
    model = examples.model
    model.head.prepare(closed_form.features_by_sector(examples, size, model.kinds), torch.Generator().manual_seed(seed))
    sums: dict = {}
    for chunk in examples.chunks(range(size)):
        for sector, (x, y) in closed_form.design_and_targets(examples, chunk, model.kinds).items():
            parts = (
                len(x),
                x.square().sum(dim=0),
                y.square().sum(dim=0),
                (x[:, :1] * y).sum(dim=0) if sector.invariant else 0,
            )
            sums[sector] = [total + part for total, part in zip(sums.get(sector, [0] * 4), parts, strict=True)]
    weights = {}
    for sector, (count, xx, yy, xy) in sums.items():
        weight = xx.new_zeros(len(xx), len(yy))
        if sector.invariant:
            weight[0] = xy / (xx[0] + 1e-30)
            yy = yy - weight[0] * xy
        input_rms = ((xx + 1e-4 * xx.mean() + 1e-12) / count).sqrt()
        weights[sector] = Solution(weight, input_rms, (yy.clamp(min=0) / count).sqrt())
    return weights
