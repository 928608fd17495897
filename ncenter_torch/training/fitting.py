"""From examples to fitted models: what the parts fit by themselves, the closed form, then gradients."""

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import torch
from ase import Atoms

from ncenter_torch.errors import InputError
from ncenter_torch.heads.interface import Labelled, Samples
from ncenter_torch.models.model import Model
from ncenter_torch.models.soundness import check_parts
from ncenter_torch.symmetry.blocks import Elements
from ncenter_torch.training import ranks
from ncenter_torch.training.closed_form import fit as closed_form
from ncenter_torch.training.closed_form.memory import refuse_oversized
from ncenter_torch.training.composition import Composition
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.gradient.checkpoints import Checkpoints
from ncenter_torch.training.settings import Recipe, TrainerSettings

log = logging.getLogger(__name__)

SAMPLES = {1: 2000, 2: 700, 3: 250}
"""Contractions and whitening are fitted to about this many atoms, pairs or triples of each kind."""

GUESS_ERROR = 3e-3
"""Hartree: how far the blocks of a model that starts from the relaxed guess may have to move."""

STIFF_PENALTY = 1e-3
"""The least penalty of a ridge whose features will move. At small ones, large weights cancel until the first step."""

AnyModel = TypeVar("AnyModel", bound=Model)


class Trial(NamedTuple, Generic[AnyModel]):
    """A model whose errors on some training structures stand for those of the final one on new structures."""

    model: AnyModel
    seen: list[int]
    held_out: list[int]


def fit_models(
    build: Callable[[list[Elements]], AnyModel],
    prepare: Callable[[AnyModel], Examples],
    structures: Sequence[Atoms],
    sizes: Sequence[int],
    recipe: Recipe,
    seed: int,
    output_dir: str | Path | None,
    init: AnyModel | None = None,
    start_only: bool = False,
    calibrate: Callable[[AnyModel, list[int], Trial[AnyModel]], None] | None = None,
    as_seen: Callable[[Atoms], Atoms] = lambda atoms: atoms,
) -> Iterator[tuple[int, AnyModel]]:
    """Yield a model of the first n structures for each n in the rising `sizes`.

    Args:
        build: returns a new model for these kinds of atoms, pairs and triples.
        prepare: returns the examples for that model.
        init: a model to start from.
        start_only: the caller will go on training, so a head need not have a closed form.
        calibrate: gets each finished model, the structures that it was fitted to, and a trial.
        as_seen: what the model's method of that name will be.
    """
    device = torch.device("cpu") if start_only else ranks.launch(recipe.trainer)
    if sizes[0] < ranks.count():
        raise InputError(f"{ranks.count()} ranks need at least as many training structures, but there are {sizes[0]}.")
    seen = list(map(as_seen, structures))
    found = Composition.of(seen, recipe.features.reach(), recipe.target.n_centers, init.kinds if init else [])
    found.require_all_kinds_among_first(sizes[0])
    with ranks.together():
        model = _new_model(build, found, structures, recipe, seed)
        trainer = recipe.trainer.for_model(model)
        if not (model.head.closed_form or trainer.uses_gradients or start_only):
            raise InputError(f"the head {recipe.head.name} has no closed form. Use trainer=gradient.")
        if init:
            model.features.inherit(init.features)
            model.head.inherit(init.head)
        examples = replace(
            prepare(model.to(device)), n_pairs=found.n_pairs(), workers=trainer.workers, dtype=trainer.dtype
        )
    held_out = found.validation_set(trainer.validation_fraction) if trainer.uses_gradients else set()
    subsets = [[index for index in range(size) if index not in held_out] for size in sizes]

    checkpoints = None
    if output_dir is not None and trainer.uses_gradients and len(sizes) == 1:
        checkpoints = Checkpoints(output_dir, examples, recipe.stated, trainer, seed, init)
    if checkpoints and checkpoints.resumable():
        log.info("Going on from %s.", checkpoints.last)
        checkpoints.restore(model)
        starts: Iterator[tuple[AnyModel, Trial[AnyModel] | None]] = iter([(model, None)])
    else:
        will_descend = trainer.uses_gradients or start_only
        starts = _starting_points(model, examples, subsets, found, trainer, seed, calibrate is not None, will_descend)

    for size, subset, (own, trial) in zip(sizes, subsets, starts, strict=True):
        if trainer.uses_gradients:
            from ncenter_torch.training.gradient.fit import fit_gradient  # loads Lightning

            validation = [index for index in range(size) if index in held_out]
            fit_gradient(
                replace(examples, model=own), subset, validation or subset, trainer, seed, output_dir, checkpoints
            )
            _solve_again(replace(examples, model=own), subset, found, trainer)
            trial = Trial(own, subset, validation)
        if calibrate and trial:
            calibrate(own, subset, trial)
        yield size, own.cpu().eval()
    if checkpoints:  # only now, when the caller has had its chance to save the model
        checkpoints.finish()


def _solve_again(examples: Examples, subset: list[int], found: Composition, trainer: TrainerSettings) -> None:
    """Where gradient descent has shaped the features of a plain ridge, fit in closed form what it has left."""
    model, ridge = examples.model, examples.model.head.closed_form
    if ridge and model.features.needs_gradients and not (model.head.needs_gradients or trainer.loss.spectral):
        (weights,) = closed_form.solve_subsets(examples, ridge, [subset], found.total(subset), model.kinds)
        closed_form.add_to(ridge, weights)
        ranks.copy_first(model.state_dict().values())


def _new_model(
    build: Callable[[list[Elements]], AnyModel],
    found: Composition,
    structures: Sequence[Atoms],
    recipe: Recipe,
    seed: int,
) -> AnyModel:
    kinds, everything = found.kinds(), range(len(structures))
    with torch.random.fork_rng(devices=[]):
        with torch.device("meta" if recipe.features.is_built_in and recipe.head.is_built_in else "cpu"):
            sketch = build(kinds)
        refuse_oversized(sketch, found.total(everything), found.largest(), recipe.trainer.name != "gradient")
        if not sketch.is_built_in:
            sample = found.covering_sample(list(everything), dict.fromkeys(SAMPLES, 1))
            check_parts(sketch, [structures[index] for index in sample], recipe.features.reach())
        torch.default_generator.manual_seed(seed)
        return build(kinds).eval()


def _starting_points(
    model: AnyModel,
    examples: Examples,
    subsets: list[list[int]],
    found: Composition,
    trainer: TrainerSettings,
    seed: int,
    with_trials: bool,
    will_descend: bool,
) -> Iterator[tuple[AnyModel, Trial[AnyModel] | None]]:
    """Yield a model of each subset, fitted as far as that goes without gradients.

    A closed form that is final holds nothing out, so its trial is a second fit without the first fold.
    """

    of_head = dict.fromkeys(SAMPLES, model.head.n_samples)

    def labelled(subset: list[int], enough: dict[int, int]) -> Labelled:
        chunks = examples.chunks(examples.by_padding(found.covering_sample(subset, enough)))
        for batch, targets in replace(examples, dtype=torch.float64).load(chunks):
            yield model.features(batch), batch, targets

    def samples(enough: dict[int, int]) -> Samples:
        return ((features, batch) for features, batch, _ in labelled(subsets[-1], enough))

    with torch.no_grad():
        chunks = examples.chunks(found.covering_sample(subsets[-1], SAMPLES))
        model.features.fit([examples.geometry(chunk) for chunk in chunks], found.known, ranks.gather)
        ranks.copy_first(model.state_dict().values())  # eigenvectors' signs may differ between machines
        model.head.fit(samples(of_head), found.known, ranks.gather, seed)
        ranks.copy_first(model.state_dict().values())
    if (ridge := model.head.closed_form) is None:
        for subset in subsets:
            own = model if subset is subsets[-1] else copy.deepcopy(model)
            own.head.fit_targets(partial(labelled, subset, of_head), found.known, ranks.gather)
            yield own, None
        return

    counts, spare = found.total(subsets[-1]), with_trials and not trainer.uses_gradients
    # Known kinds are refitted only in closed form, to real labels, and if a change can be validated.
    if trainer.name == "gradient" or not trainer.loss.uses_matrices or len(subsets[0]) < 2:
        counts = {kind: count for kind, count in counts.items() if kind not in found.known}
    if trainer.name == "gradient":
        fits = closed_form.intercepts(examples, ridge, subsets, list(counts))
    else:
        log.info(
            "Fitting %d sectors with up to %d inputs.", len(ridge.n_outputs), max(map(ridge.width, ridge.n_outputs))
        )
        moving = model.features.needs_gradients and will_descend
        penalty = max(STIFF_PENALTY, ridge.regulariser or 0) if moving else None
        fits = closed_form.solve_subsets(examples, ridge, subsets, counts, found.known, spare, penalty)

    for weights, subset in zip(fits, subsets, strict=True):
        trial = None
        if spare:
            first, twin = subset[:: ridge.folds], copy.deepcopy((model, ridge))
            closed_form.add_to(twin[1], closed_form.without_first_fold(weights))
            trial = Trial(twin[0], sorted(set(subset).difference(first)), first)
        own, own_ridge = (model, ridge) if weights is fits[-1] else copy.deepcopy((model, ridge))
        closed_form.add_to(own_ridge, weights, 1e-12 if trainer.loss.uses_matrices else GUESS_ERROR)
        with torch.no_grad():
            own_ridge.calibrate(samples(SAMPLES), found.known, ranks.gather)
        ranks.copy_first(own.state_dict().values())
        yield own, trial
