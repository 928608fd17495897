"""Training a model of a matrix on a dataset."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ncenter_torch.chemistry.electronic_structure import ElectronicStructure
from ncenter_torch.chemistry.theory import charge_of
from ncenter_torch.errors import InputError, about
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.symmetry.blocks import Elements
from ncenter_torch.training.fitting import distinct_fields, fit_models, rising_sizes
from ncenter_torch.training.progress import track
from ncenter_torch.training.settings import Settings, TrainerSettings, check_settings

log = logging.getLogger(__name__)


def train(
    dataset: Sequence[ElectronicStructure],
    *,
    features: Settings = None,
    model: Settings = None,
    target: Settings = None,
    trainer: Settings = None,
    seed: int = 0,
    output_dir: str | Path | None = None,
) -> MatrixModel:
    """Return a model fitted to all entries of a dataset, or of any list of `ElectronicStructure`s.

    `features`, `model`, `target` and `trainer` hold the keys of the config groups of these names.
    `output_dir` receives the logs of gradient training.
    """
    groups: dict[str, Any] = {"features": features, "model": model, "target": target, "trainer": trainer}
    return next(learning_curve(dataset, [len(dataset)], **groups, seed=seed, output_dir=output_dir))[1]


def learning_curve(
    dataset: Sequence[ElectronicStructure],
    sizes: Sequence[int],
    *,
    features: Settings = None,
    model: Settings = None,
    target: Settings = None,
    trainer: Settings = None,
    seed: int = 0,
    output_dir: str | Path | None = None,
) -> Iterator[tuple[int, Any]]:
    """Yield (n, a model of the first n entries) for rising n. The other arguments are those of `train`.

    The sizes share their sums. They also share the contractions and a kernel's active points, which are
    chosen from the geometries, but not the matrices, of the largest set.
    """
    trial = check_settings(features=features, model=model, target=target, trainer=trainer)
    if trial.target == "property":
        raise InputError("a dataset holds matrices; for target=property use train_property.")
    sizes = rising_sizes(sizes, len(dataset))
    name = getattr(dataset, "name", "structure {}".format)
    structures = dataset.structures() if hasattr(dataset, "structures") else [entry.atoms for entry in dataset]
    structures, first = structures[: sizes[-1]], dataset[0]

    def build(kinds: list[Elements]) -> MatrixModel:
        return MatrixModel(
            kinds,
            first.basis.to_json(),
            asdict(first.theory),
            trial.target,
            trial.baseline,
            charges=sorted(set(map(charge_of, structures))),
            fields=distinct_fields(structures),
            features=features or {},
            head=model or {},
        )

    def values(fitted: Any) -> list[np.ndarray]:
        log.info("Preparing %d %s matrices.", len(structures), trial.target)
        baselines, matrices = fitted.baselines(structures), []
        for index in track(range(len(structures)), "Preparing targets"):
            baseline = next(baselines)
            with about(name(index)):
                entry = dataset[index]
                if entry.theory != first.theory:
                    raise InputError(f"its level of theory is {entry.theory}, but the first one's is {first.theory}.")
                matrices.append(entry.to(trial.target).matrix - baseline)
        return matrices

    reach, settings = (trial.features.pair_cutoff, 2), TrainerSettings.from_config(trainer or {})
    yield from fit_models(build, reach, structures, values, sizes, settings, seed, output_dir)
