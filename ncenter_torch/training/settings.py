"""The settings of the `trainer` group."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from importlib.util import find_spec
from typing import Any

from ncenter_torch.errors import InputError, about, require_choice, require_count, require_positive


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
