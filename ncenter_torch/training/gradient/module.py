"""A model as a LightningModule."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from ncenter_torch.errors import InputError
from ncenter_torch.evaluation.metrics import Evaluation, evaluate, merge
from ncenter_torch.models.file import build, describe
from ncenter_torch.models.model import Model
from ncenter_torch.settings import Config, require_positive
from ncenter_torch.training import ranks
from ncenter_torch.training.gradient.batches import Step, TestStep
from ncenter_torch.training.gradient.losses import Loss, at_best_zero
from ncenter_torch.training.gradient.optimiser import Soap

WARM_UP_STEPS = 50
LOSS_SCALE = 1000.0
"""Losses are logged and differentiated in thousandths of their unit, such as mHa."""

_DTYPES = {"64-true": torch.float64, **dict.fromkeys(("32-true", "bf16-mixed", "16-mixed"), torch.float32)}


class _AfterFailure(lightning.Callback):
    """Lightning skips `teardown` after an exception, such as Ctrl-C."""

    def on_exception(self, trainer: lightning.Trainer, module: lightning.LightningModule, error: BaseException) -> None:
        module.teardown("fit")


class TrainingModule(lightning.LightningModule):
    """Trains a model in place under any `Trainer`, with a `DataModule`. Afterwards the model is in float64 again.

    It logs `train_loss` and `validation_loss` in mHa, and in `Trainer.test` the errors of metrics.json, such as
    `test_rmse_full_mev`. Training drops a model's error estimate, which describes its earlier weights.

    Args:
        model: from `initial_model`, `train` or `load`. `load_from_checkpoint` builds it from the checkpoint.
        loss: the weights of its terms; by default the blocks alone.
        learning_rate: of the default optimiser. It warms up, and then falls linearly to zero at the Trainer's end.
        optimizer: takes the parameters, and returns what `configure_optimizers` may, such as
            `functools.partial(torch.optim.AdamW, lr=1e-3)`. Its learning rate is left alone.
    """

    def __init__(
        self,
        model: Model | Mapping[str, str] | None = None,
        loss: Loss | Config | None = None,
        learning_rate: float = 3e-3,
        optimizer: Callable[[list[nn.Parameter]], OptimizerLRScheduler] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model | Mapping):
            raise InputError(
                "a TrainingModule needs a model, as `initial_model` returns it. If the model of a checkpoint had "
                "unregistered parts, build it again and pass it as load_from_checkpoint(path, model=...)."
            )
        require_positive("learning_rate", learning_rate)
        self.model = model if isinstance(model, Model) else build(model)
        self.loss = loss if isinstance(loss, Loss) else Loss.from_config(loss)
        self.learning_rate, self.optimizer, self._has_schedule = learning_rate, optimizer, False
        self._losses: dict[str, list[tuple[Tensor, int]]] = {"train": [], "validation": []}
        self._evaluations: list[Evaluation] = []

    def forward(self, step: Step) -> Tensor:
        """Return the loss of a mini-batch. Mixed precision reaches only the parts that gradients alone can fit."""
        features, head, ridge = self.model.features, self.model.head, self.model.head.closed_form
        exact = torch.autocast("cuda" if step.batch.positions.is_cuda else "cpu", enabled=False)
        inputs = {}
        if step.encoded is None:
            inputs = (features if features.needs_gradients else exact(features.__call__))(step.batch)
        if step.rotations is None or ridge is None:
            predicted: Mapping[Any, Tensor] = head(inputs, step.batch)
        else:  # in the head's own frame
            encoded = step.encoded or exact(ridge.encode)(inputs, step.batch, step.rotations)
            predicted = (ridge.decode if ridge.needs_gradients else exact(ridge.decode))(encoded)
        with exact:
            targets = step.targets
            if step.change_of_zero is not None:
                targets = at_best_zero(targets, step.change_of_zero, predicted, step.batch)
            total = self.loss.of_blocks(predicted, targets, step.n_rows)
            if self.loss.lowdin or self.loss.density:
                errors = self._matrices({key: predicted[key] - wanted for key, wanted in step.targets.items()}, step)
                total = total + (self.loss.of_lowdin(errors, step.spectra) if self.loss.lowdin else 0)
                total = total + (self.loss.of_density(errors, step.spectra) if self.loss.density else 0)
            if self.loss.levels or self.loss.gap or self.loss.dipole:
                total = total + self.loss.of_spectra(self._matrices(dict(predicted), step), step.spectra)
        return LOSS_SCALE * total

    def training_step(self, step: Step, index: int) -> Tensor:
        loss = self._recorded("train", step)
        if ranks.count() > 1 and not getattr(self.trainer.model, "find_unused_parameters", False):
            return loss + 0 * sum(p.sum() for p in self.parameters())  # or DDP would wait for an absent element's
        return loss

    def validation_step(self, step: Step, index: int) -> None:
        self._recorded("validation", step)

    def test_step(self, step: TestStep, index: int) -> None:
        if step.entries:
            predictions = self.model.predict([entry.atoms for entry in step.entries], step.names)
            self._evaluations.append(evaluate(zip(predictions, step.entries, strict=True)))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """By default Adam, and for the matrices that the parts name its preconditioned form SOAP."""
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not trained:
            raise InputError("this model has no weight that gradient descent may change.")
        if self.optimizer is not None:
            return self.optimizer(trained)
        self._has_schedule = True
        matrices = set(self.model.features.preconditioned() + self.model.head.preconditioned())
        groups = [
            {"params": [p for p in trained if (p in matrices) == flag], "precondition": flag} for flag in (True, False)
        ]
        return Soap([group for group in groups if group["params"]], self.learning_rate)

    def working_dtype(self) -> torch.dtype:
        """Return the dtype of the mini-batches and of the trained weights."""
        if self.trainer.precision not in _DTYPES:
            raise InputError(
                f"precision={self.trainer.precision} would round the fitted weights to three digits. "
                f"Use one of {', '.join(_DTYPES)}."
            )
        return _DTYPES[self.trainer.precision]

    def progress(self) -> float:
        """Return how much of the training is done, from 0 to 1."""
        return self.global_step / self.trainer.estimated_stepping_batches

    def setup(self, stage: str) -> None:
        dtype = self.working_dtype()
        self.model.train_in(torch.float64)
        if stage == "fit":
            self.model.train().forget_calibration()
        if stage in ("fit", "validate"):
            (self.model.head if self.model.has_frozen_inputs() else self.model).train_in(dtype)

    def configure_callbacks(self) -> lightning.Callback:
        return _AfterFailure()

    def teardown(self, stage: str) -> None:
        self.model.eval().train_in(torch.float64)

    def on_train_batch_start(self, step: Step, index: int) -> None:
        if self._has_schedule and not self.trainer.lr_scheduler_configs:
            factor = min(1, (self.global_step + 1) / WARM_UP_STEPS) * max(1 - self.progress(), 0)
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = factor * self.learning_rate

    def on_validation_epoch_end(self) -> None:
        self.log_dict(self._mean_losses(), prog_bar=True, sync_dist=True)

    def on_train_epoch_end(self) -> None:
        self.log_dict(self._mean_losses(), prog_bar=True, sync_dist=True)  # what no validation has reported

    def on_test_epoch_end(self) -> None:
        metrics, self._evaluations = merge(ranks.gather(merge(self._evaluations))).metrics(), []
        self.log_dict({f"test_{key}": x for key, x in metrics.items() if isinstance(x, float)}, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arguments = checkpoint.setdefault(self.CHECKPOINT_HYPER_PARAMS_KEY, {})
        arguments |= {"loss": self.loss.to_config(), "learning_rate": self.learning_rate}
        with suppress(InputError):  # the weights are still worth saving
            arguments["model"] = describe(self.model)

    def transfer_batch_to_device(
        self, step: Step | TestStep, device: torch.device, dataloader_idx: int
    ) -> Step | TestStep:
        if not isinstance(step, Step | TestStep):
            raise InputError(
                "a TrainingModule takes its batches from a DataModule: trainer.fit(module, DataModule(...))."
            )
        return step.to(device)

    def _matrices(self, values: dict[Any, Tensor], step: Step) -> list[Tensor]:
        """Take values in the form of `step.targets`."""
        if step.rotations is not None and (ridge := self.model.head.closed_form) is not None:
            values = ridge.frame.merge(values, ridge.outputs, step.rotations)
        return self.model.layout.from_blocks(values, step.batch)

    def _recorded(self, name: str, step: Step) -> Tensor:
        loss = step.weight * self(step)
        if step.weight:
            self._losses[name].append((loss.detach(), step.n_rows))
        return loss

    def _mean_losses(self) -> dict[str, float]:
        """Return the means over all ranks since the last call. A mini-batch counts by its orbitals."""
        by_rank = ranks.gather({name: [(float(x), n) for x, n in losses] for name, losses in self._losses.items()})
        self._losses = {name: [] for name in self._losses}
        joined = {name: [loss for own in by_rank for loss in own[name]] for name in self._losses}
        columns = {f"{name}_loss": np.transpose(own) for name, own in joined.items() if own}
        return {name: float(np.average(losses, weights=rows)) for name, (losses, rows) in columns.items()}
