"""Checking the settings of a fit before there are any data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from importlib.util import find_spec
from typing import Any

import torch

from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.errors import InputError, about, require_choice, require_count, require_positive
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.models.properties import PropertyModel
from ncenter_torch.orbitals.basis import Basis

Settings = Mapping[str, Any] | None


def check_settings(
    *, features: Settings = None, model: Settings = None, target: Settings = None, trainer: Settings = None
) -> Any:
    """Refuse bad settings, by building a model of hydrogen that has no storage. Return that model."""
    TrainerSettings.from_config(trainer or {})
    options = dict(target or {})
    name = options.pop("name", "lowdin")
    known = ("n_centers", "lam", "sigma", "exchange") if name == "property" else ("baseline",)
    for key in options:
        require_choice("a setting of target", key, ("name", *known))
    options |= {"features": features or {}, "head": model or {}}
    with torch.device("meta"):
        if name == "property":
            return PropertyModel([(1,), (1, 1), (1, 1, 1)], **options)
        return MatrixModel([(1,), (1, 1)], Basis({1: (0,)}).to_json(), asdict(Theory()), name, **options)


@dataclass(frozen=True)
class TrainerSettings:
    name: str = "closed_form"
    """`closed_form`, `gradient` from zero weights, or `finetune`: the closed form and then gradients."""

    epochs: int = 50
    batch_size: int = 16
    learning_rate: float = 1e-2
    validation_fraction: float = 0.1
    accelerator: str = "auto"
    logger: str | None = "csv"

    def __post_init__(self) -> None:
        require_choice("name", self.name, ("closed_form", "gradient", "finetune"))
        require_choice("logger", self.logger, ("csv", "tensorboard", "wandb", None))
        require_choice("accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda"))
        require_count("epochs", self.epochs)
        require_count("batch_size", self.batch_size)
        require_positive("learning_rate", self.learning_rate)
        require_positive("validation_fraction", self.validation_fraction)
        if self.validation_fraction >= 1:
            raise InputError(f"validation_fraction is {self.validation_fraction}, but must be below 1.")
        if self.logger in ("tensorboard", "wandb") and find_spec(self.logger) is None:
            raise InputError(f"logger={self.logger} needs that package: pip install {self.logger}")

    @classmethod
    def from_config(cls, settings: Mapping[str, Any]) -> "TrainerSettings":
        with about("trainer"):
            for name in settings:
                require_choice("a setting's name", name, [field.name for field in fields(cls)])
            return cls(**settings)

    def n_validation(self, n_examples: int) -> int:
        """Return how many of the training structures are held out."""
        if self.name == "closed_form":
            return 0
        if n_examples < 2:
            raise InputError("gradient training needs at least 2 structures, one of them for validation.")
        return min(max(round(self.validation_fraction * n_examples), 1), n_examples - 1)
