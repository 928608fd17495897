"""The settings of a fit, checked before there are any data."""

from dataclasses import asdict, dataclass, field, replace
from importlib.util import find_spec
from typing import Annotated, Any, Literal, Self

import torch

from ncenter_torch.chemistry.results.stored import HAMILTONIANS, SAPH_TARGETS
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.errors import InputError
from ncenter_torch.features.interface import FeatureSettings
from ncenter_torch.heads.interface import HeadSettings
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.models.model import Model, part_settings
from ncenter_torch.models.properties import PropertyModel
from ncenter_torch.models.targets import Target, target_for
from ncenter_torch.orbitals.basis import Basis
from ncenter_torch.settings import Config, Count, Positive, Settings, number, under, whole
from ncenter_torch.training.gradient.losses import Loss

MACHINE_KEYS = ("accelerator", "devices", "num_nodes", "workers", "logger", "checkpoint_minutes")
"""The trainer's keys that say where it runs, and not what it does."""


@dataclass(frozen=True)
class TrainerSettings(Settings):
    """How a model is fitted. The defaults are those of the config group `trainer`."""

    name: Literal["auto", "closed_form", "gradient", "finetune"] = "auto"
    """`closed_form`; `gradient`, from zero weights; `finetune`, the closed form and then gradients; or `auto`, which
    is `finetune` if a part or the loss needs gradients."""

    epochs: Count = 50
    max_minutes: Positive | None = None
    """A wall-time budget for gradient descent. The learning rate falls to zero with it."""

    batch_pairs: Count = 1000
    batch_size: Count | None = 8
    """A mini-batch ends before it has more pairs or more structures than these."""

    learning_rate: Positive | None = None
    """None suits the model."""

    loss: Loss = Loss()  # noqa: RUF009
    validation_fraction: Annotated[float, number("above 0 and at most 0.5", lambda x: 0 < x <= 0.5)] = 0.05
    accelerator: Literal["auto", "cpu", "gpu", "cuda"] = "auto"
    devices: Count = 1
    num_nodes: Count = 1
    workers: Annotated[int, whole(0)] = 0
    precision: Literal[32, 64] = 64
    logger: Literal["csv", "tensorboard", "wandb", None] = "csv"
    checkpoint_minutes: Positive | None = 15
    """Gradient descent is saved this often within an epoch. None saves only after each epoch, and at a signal."""

    clip: Positive | None = field(default=None, kw_only=True)
    """A gradient with a larger norm is shortened to this, so that one odd structure cannot upset the weights."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.device_type() == "cuda" and torch.cuda.device_count() < self.devices:
            raise InputError(f"{self.devices} GPUs are asked for, but PyTorch finds {torch.cuda.device_count()}.")
        if self.loss.spectral and self.name == "closed_form":
            raise InputError("the closed form fits the blocks alone. For other losses, use trainer=finetune.")
        if self.logger in ("tensorboard", "wandb") and find_spec(self.logger) is None:
            raise InputError(f"logger={self.logger} needs that package: pip install {self.logger}")

    def for_model(self, model: Model) -> Self:
        """Fill in what is left to the model: the name `auto`, and a learning rate of None."""
        name = self.name
        if name == "auto":
            needs_gradients = model.features.needs_gradients or model.head.needs_gradients or self.loss.spectral
            name = "finetune" if needs_gradients else "closed_form"
        suitable = 3e-3 if model.head.needs_gradients or name == "finetune" else 2e-2
        return replace(self, name=name, learning_rate=self.learning_rate or suitable)

    def device_type(self) -> str:
        """Return `cuda` or `cpu`. Apple's GPUs have no float64, which the solves need."""
        wanted = torch.cuda.is_available() if self.accelerator == "auto" else self.accelerator != "cpu"
        return "cuda" if wanted else "cpu"

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.precision == 32 else torch.float64

    @property
    def uses_gradients(self) -> bool:
        return self.name != "closed_form"


FeatureChoice = FeatureSettings | Config | str | None
HeadChoice = HeadSettings | Config | str | None
TargetChoice = Target | Config | str | None
TrainerChoice = TrainerSettings | Config | str | None
"""Each of the four is given as settings, as the keys of its config group, or by its name alone."""


@dataclass(frozen=True)
class Recipe:
    """All four groups, checked one by one and together."""

    features: FeatureSettings
    head: HeadSettings
    target: Target
    trainer: TrainerSettings
    stated: Config
    """The features and the head as they were given, which enter the names of checkpoints."""

    @classmethod
    def of(
        cls,
        features: FeatureChoice = None,
        model: HeadChoice = None,
        target: TargetChoice = None,
        trainer: TrainerChoice = None,
    ) -> "Recipe":
        if not isinstance(trainer, TrainerSettings):
            with under("trainer"):
                trainer = TrainerSettings.from_config(_as_config(trainer))
        parts = part_settings(features, model)
        return cls(*parts, target_for(target), trainer, {"features": _as_config(features), "head": _as_config(model)})

    def __post_init__(self) -> None:
        loss, target = self.trainer.loss, self.target.name
        if loss.spectral and target not in HAMILTONIANS:
            raise InputError(f"all losses but that on the blocks need a Hamiltonian, but target is {target}.")
        if loss.dipole and target in SAPH_TARGETS:
            raise InputError("a SAPH does not determine the dipole; that loss takes target=lowdin or fock.")
        if self.features.level and target == "property":
            raise InputError(f"{self.features.name} features serve matrices only. Use features=density.")
        self.head.require_suitable(self.features, target, self.target.n_centers)
        self.features.reach()

    @property
    def baseline(self) -> str | None:
        return getattr(self.target, "baseline", None)

    @property
    def parts(self) -> dict[str, Any]:
        """The arguments `features` and `head` of a model, with every key."""
        return {"features": self.features.to_config(), "head": self.head.to_config()}


def check_settings(
    *,
    features: FeatureChoice = None,
    model: HeadChoice = None,
    target: TargetChoice = None,
    trainer: TrainerChoice = None,
) -> Model:
    """Refuse bad settings. Return a model of hydrogen that has them but no storage, as release 1 did."""
    recipe = Recipe.of(features, model, target, trainer)
    options = recipe.target.to_config() | recipe.parts
    with torch.device("meta" if recipe.features.is_built_in and recipe.head.is_built_in else "cpu"):
        if (name := options.pop("name")) == "property":
            return PropertyModel([(1,), (1, 1), (1, 1, 1)], **options)
        return MatrixModel([(1,), (1, 1)], Basis({1: (0,)}).to_json(), asdict(Theory()), name, **options)


def _as_config(choice: Settings | Config | str | None) -> Config:
    if isinstance(choice, Settings):
        return choice.to_config()
    return {"name": choice} if isinstance(choice, str) else dict(choice or {})
