"""Training a model of a matrix on a dataset."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from itertools import tee
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ncenter_torch.chemistry.checks import as_molecule, molecular_spin
from ncenter_torch.chemistry.results.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.state import charge_of
from ncenter_torch.chemistry.theory import same_name
from ncenter_torch.data.dataset import Dataset, structures_of
from ncenter_torch.data.labelling.calculations import COARSE_LEVELS
from ncenter_torch.errors import InputError
from ncenter_torch.models import scope
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.models.relaxation import RELAXED_TARGETS
from ncenter_torch.models.sublattices import Sublattices
from ncenter_torch.orbitals.basis import joined
from ncenter_torch.training import crystals, ranks
from ncenter_torch.training.calibration import calibrate
from ncenter_torch.training.composition import rising_sizes
from ncenter_torch.training.energy_zeros import align
from ncenter_torch.training.fitting import Trial, fit_models
from ncenter_torch.training.functionals import carried_over
from ncenter_torch.training.labels import examples_for
from ncenter_torch.training.settings import FeatureChoice, HeadChoice, Recipe, TargetChoice, TrainerChoice

log = logging.getLogger(__name__)

MAX_HELD_OUT = 100
"""The error estimate is calibrated on at most this many structures."""

ATOMS_AT_ONCE = 1000
"""Their predictions are held for about this many atoms at a time."""

Entries = Sequence[ElectronicStructure]


def train(dataset: Entries, **settings: Any) -> MatrixModel:
    """Return a model fitted to a dataset, or to any list of `ElectronicStructure`s. See `learning_curve`."""
    ((_, model),) = learning_curve(dataset, [len(dataset)], **settings)
    return model


def learning_curve(
    dataset: Entries,
    sizes: Sequence[int],
    *,
    features: FeatureChoice = None,
    model: HeadChoice = None,
    target: TargetChoice = None,
    trainer: TrainerChoice = None,
    init: MatrixModel | None = None,
    seed: int = 0,
    output_dir: str | Path | None = None,
) -> Iterator[tuple[int, MatrixModel]]:
    """Yield (n, a model of the first n entries) for rising n.

    The sizes share their sums. They also share the contractions and a kernel's active points, which are
    chosen from the geometries, but not the matrices, of the largest set.

    Args:
        features, model, target, trainer: settings such as `DensitySettings()`, or the keys of the config group of
            that name, or just a name. `model` chooses the head.
        init: a model to fine-tune. It is left unchanged, and brings its own features, head and target.
        output_dir: receives the logs and checkpoints of gradient training.
    """
    yield from _fit(dataset, sizes, _recipe(features, model, target, trainer, init), init, seed, output_dir)


def initial_model(
    dataset: Entries,
    *,
    features: FeatureChoice = None,
    model: HeadChoice = None,
    target: TargetChoice = None,
    init: MatrixModel | None = None,
    seed: int = 0,
) -> MatrixModel:
    """Return a model for your own training loop, fitted as far as that goes without gradients.

    That covers the contractions, a kernel's active points and the closed form. The arguments are `learning_curve`'s.
    """
    recipe = _recipe(features, model, target, {"name": "closed_form", "accelerator": "cpu"}, init)
    ((_, start),) = _fit(dataset, [len(dataset)], recipe, init, seed, None, start_only=True)
    return start


def _recipe(
    features: FeatureChoice, head: HeadChoice, target: TargetChoice, trainer: TrainerChoice, init: MatrixModel | None
) -> Recipe:
    if init and (features or head or target):
        raise InputError("a model that is fine-tuned keeps its features, head and target, so leave those out.")
    recipe = Recipe.of(**init.recipe, trainer=trainer) if init else Recipe.of(features, head, target, trainer)
    if recipe.target.name == "property":
        raise InputError("a dataset holds matrices; for target=property use train_property.")
    return recipe


def _fit(
    dataset: Entries,
    sizes: Sequence[int],
    recipe: Recipe,
    init: MatrixModel | None,
    seed: int,
    output_dir: str | Path | None,
    start_only: bool = False,
) -> Iterator[tuple[int, MatrixModel]]:
    sizes = rising_sizes(sizes, len(dataset))
    structures = list(map(as_molecule, structures_of(dataset)[: sizes[-1]]))
    earlier, init = (init.uncertainty, carried_over(init, dataset[0].theory, structures)) if init else (None, None)
    arguments = _arguments(dataset, structures, recipe, init)

    def estimate_errors(model: MatrixModel, fitted: list[int], trial: Trial[MatrixModel]) -> None:
        has_enough = len(trial.held_out) > 1
        pairs = _held_out_predictions(trial if has_enough else Trial(model, fitted, fitted), structures, dataset)
        if model.with_overlap:
            pairs, first_few = tee(pairs)
            model.set_overlap_threshold(crystals.overlap_threshold(first_few))
            del first_few  # or it would keep all later pairs in memory
        if not has_enough:
            log.info("Too few structures can be held out of the fit, so this model has no error estimate.")
            return
        fitted_to, seen = ([structures[index] for index in subset] for subset in (fitted, trial.seen))
        calibrate(model, fitted_to, seen, pairs, earlier)

    return fit_models(
        lambda kinds: MatrixModel(kinds, **arguments),
        lambda model: examples_for(model, dataset, structures, recipe.trainer.loss, align(model, dataset, structures)),
        structures,
        sizes,
        recipe,
        seed,
        output_dir,
        init,
        start_only,
        None if start_only else estimate_errors,
        as_seen=Sublattices.from_json(arguments["sublattices"]).renumbered,
    )


def _arguments(dataset: Entries, structures: list[Atoms], recipe: Recipe, init: MatrixModel | None) -> dict[str, Any]:
    """Return all that `MatrixModel` takes but the kinds."""
    theory, target = dataset[0].theory, recipe.target.name
    if init and not same_name(init.theory.basis, theory.basis):
        raise InputError(f"the data are in the basis {theory.basis}, but the model is in {init.theory.basis}.")
    bases = [dataset.basis] if isinstance(dataset, Dataset) else [entry.basis for entry in dataset]
    spins = sorted({*map(molecular_spin, structures), *(init.spins if init else ())})
    if any(spins) and init and not any(init.spins):
        raise InputError("a model of closed shells cannot be fine-tuned on open ones. Train a new one on both.")
    sublattices = (init.sublattices if init else Sublattices({})).including(structures if target == "fock" else [])
    if init and sublattices.numbers and not init.sublattices.numbers:
        raise InputError("a model without magnetic moments cannot be fine-tuned on any. Train a new one on both.")
    if init:  # one of release 1 counted all electrons in a custom basis
        is_outdated = init.basis.counted is None and bases[0].counted is not None
        bases.append(init.basis.with_valence({}) if is_outdated else init.basis)
    can_relax = recipe.baseline in COARSE_LEVELS and target in RELAXED_TARGETS
    known = init.settings.get("shortest", ()) if init else ()
    shortest = scope.shortest_pairs(structures, known) if recipe.head.serves_any_pair else {}  # its tables end there
    sees_state = recipe.features.level or target == "overlap"
    return {
        "with_overlap": crystals.learns_overlap(dataset, structures, recipe, init),
        "basis": joined(bases).to_json(),
        "theory": asdict(theory),
        "target": target,
        "baseline": recipe.baseline,
        "zero": getattr(recipe.target, "zero", "free"),
        "shortest": [[*kind, length] for kind, length in shortest.items()],
        "sublattices": sublattices.to_json(),
        "relaxed": init.relaxed if init else can_relax and recipe.trainer.loss.uses_matrices,
        "charges": sorted({*map(charge_of, structures), *(init.charges if init else ())}),
        "spins": spins,
        "states": {} if sees_state else scope.distinct_states(structures, init.states if init else None),
        "fields": scope.distinct_fields(structures),
        **recipe.parts,
    }


def _held_out_predictions(
    trial: Trial[MatrixModel], structures: list[Atoms], dataset: Entries
) -> Iterator[tuple[ElectronicStructure, ElectronicStructure]]:
    model, stride = trial.model.eval(), len(trial.held_out) // (MAX_HELD_OUT + 1) + 1
    indices = ranks.share(trial.held_out[::stride])
    sizes = np.cumsum([len(structures[index]) for index in indices]) // ATOMS_AT_ONCE
    for chunk in ([i for i, number in zip(indices, sizes, strict=True) if number == n] for n in np.unique(sizes)):
        for index, predicted in zip(chunk, model.predict_cached([structures[i] for i in chunk]), strict=True):
            reference = dataset[index].to(model.target)
            yield (
                (predicted if model.with_overlap else replace(predicted, known_overlap=reference.known_overlap)),
                reference,
            )
