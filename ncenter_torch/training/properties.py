"""Training a model of a tensor on atoms, pairs or triples."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms

from ncenter_torch.chemistry.checks import as_molecule, check_positions
from ncenter_torch.errors import InputError, about, require_choice
from ncenter_torch.models.properties import PropertyModel
from ncenter_torch.symmetry.blocks import Elements
from ncenter_torch.training.fitting import distinct_fields, fit_models, rising_sizes
from ncenter_torch.training.settings import TrainerSettings

Settings = Mapping[str, Any] | None


def train_property(structures: Sequence[Atoms], values: Sequence[Any], **settings: Any) -> PropertyModel:
    """Return a model fitted to one array for each structure. The settings are `property_curve`'s.

    An array has one axis for each center, and a last one of μ = -λ..λ unless λ is 0.
    """
    return next(property_curve(structures, values, [len(structures)], **settings))[1]


def property_curve(
    structures: Sequence[Atoms],
    values: Sequence[Any],
    sizes: Sequence[int],
    *,
    features: Settings = None,
    model: Settings = None,
    target: Settings = None,
    trainer: Settings = None,
    seed: int = 0,
    output_dir: str | Path | None = None,
    names: Sequence[str] | None = None,
) -> Iterator[tuple[int, Any]]:
    """Yield (n, a model of the first n structures) for rising n.

    `target` states `n_centers`, `lam`, `sigma` and `exchange`, as `PropertyModel` describes them.
    """
    symmetry = {key: value for key, value in (target or {}).items() if key != "name"}
    for key in symmetry:
        require_choice("a setting of target", key, ("n_centers", "lam", "sigma", "exchange"))
    groups = {"features": features or {}, "head": model or {}}
    with torch.device("meta"):
        trial = PropertyModel([(1,), (1, 1), (1, 1, 1)], **symmetry, **groups)
    if len(values) != len(structures):
        raise InputError(f"there are {len(structures)} structures, but {len(values)} arrays of values.")
    sizes = rising_sizes(sizes, len(structures))
    molecules: list[Atoms] = []
    arrays: list[np.ndarray] = []
    for index in range(sizes[-1]):
        with about(names[index] if names else f"structure {index}"):
            check_positions(structures[index])
            molecules.append(as_molecule(structures[index]))
            arrays.append(trial.checked_values(molecules[-1], values[index]))

    def build(kinds: list[Elements]) -> PropertyModel:
        return PropertyModel(kinds, **symmetry, **groups, fields=distinct_fields(molecules))

    reach = trial.features.pair_cutoff, trial.layout.n_centers
    settings = TrainerSettings.from_config(trainer or {})
    yield from fit_models(build, reach, molecules, lambda _: arrays, sizes, settings, seed, output_dir)
