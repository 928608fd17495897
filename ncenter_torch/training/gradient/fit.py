"""Our own gradient training: a time budget, the best weights, and checkpoints that the same command takes up."""

import logging
from pathlib import Path
from time import perf_counter
from typing import Any

import lightning
import torch
from lightning.pytorch import loggers
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from ncenter_torch.models.model import Model
from ncenter_torch.training import ranks
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.gradient.bar import EpochBar
from ncenter_torch.training.gradient.batches import Step, Steps
from ncenter_torch.training.gradient.checkpoints import Checkpoints
from ncenter_torch.training.gradient.interruptions import Interruptions
from ncenter_torch.training.gradient.module import WARM_UP_STEPS, TrainingModule
from ncenter_torch.training.launchers import environment
from ncenter_torch.training.settings import TrainerSettings

log = logging.getLogger(__name__)


class Regression(TrainingModule):
    """Remembers the weights that validate best. The starting weights compete too."""

    def __init__(self, model: Model, settings: TrainerSettings, checkpoints: Checkpoints | None = None) -> None:
        super().__init__(model, settings.loss, settings.learning_rate or 3e-3)
        self.settings, self.checkpoints = settings, checkpoints
        self.best_loss, self.best_weights = float("inf"), self._weights()
        self.seconds, self.clock = 0.0, perf_counter()
        self.random_states: list[Tensor] = []

    def working_dtype(self) -> torch.dtype:
        return torch.float32 if self.model.has_frozen_inputs() else self.settings.dtype

    def progress(self) -> float:
        done, budget = super().progress(), self.settings.max_minutes
        return max(done, ranks.gather(self.seconds)[0] / (60 * budget)) if budget else done  # the first rank's clock

    def on_train_start(self) -> None:
        for generator, state in zip(_generators(self.device), self.random_states, strict=False):
            generator.set_state(state)

    def on_train_batch_start(self, step: Step, index: int) -> None:
        self.seconds += (now := perf_counter()) - self.clock
        self.clock = now
        super().on_train_batch_start(step, index)
        self.trainer.should_stop = not self.trainer.optimizers[0].param_groups[0]["lr"]

    def on_validation_epoch_end(self) -> None:
        self.log_dict(means := self._mean_losses(), rank_zero_only=True)
        epoch = "Start" if self.trainer.sanity_checking else f"Epoch {self.current_epoch + 1}"
        log.info("%s, %.1f min: %s", epoch, self.seconds / 60, ", ".join(f"{k} {v:.4g}" for k, v in means.items()))
        if not torch.tensor(list(means.values())).isfinite().all():
            log.warning("training has diverged, so the best earlier weights are kept. Lower trainer.learning_rate.")
            self.trainer.should_stop = True
        elif means["validation_loss"] < self.best_loss:
            self.best_loss, self.best_weights = means["validation_loss"], self._weights()
            if self.checkpoints:
                self.checkpoints.save_best(self.model)

    def on_train_epoch_end(self) -> None:
        """The validation has reported the losses."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["progress"] = self.best_loss, self.best_weights, self.seconds
        random_states = [generator.get_state() for generator in _generators(self.device)]
        checkpoint["ranks"] = ranks.gather((random_states, [(float(x), rows) for x, rows in self._losses["train"]]))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best_loss, self.best_weights, self.seconds = checkpoint["progress"]
        if "ranks" in checkpoint:  # release 1 saved between epochs only, and without these
            self.random_states, losses = checkpoint["ranks"][ranks.own()]
            self._losses["train"] = [(torch.tensor(x, dtype=torch.float64), rows) for x, rows in losses]

    def _weights(self) -> dict[str, Tensor]:
        """A user's part may also have buffers that training changes, such as running means."""
        if not self.model.is_built_in:
            return {name: tensor.clone() for name, tensor in self.model.state_dict().items()}
        return {name: p.detach().clone() for name, p in self.model.named_parameters() if p.requires_grad}


def fit_gradient(
    examples: Examples,
    fitted: list[int],
    held_out: list[int],
    settings: TrainerSettings,
    seed: int,
    output_dir: str | Path | None,
    checkpoints: Checkpoints | None,
) -> None:
    """Train on some examples, and keep the weights that do best on others."""
    several, interruptions = ranks.count() > 1, Interruptions(checkpoints, settings.checkpoint_minutes)
    trainer = lightning.Trainer(
        accelerator=settings.device_type(),
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        strategy=DDPStrategy(find_unused_parameters=True) if several else "auto",  # a rank may lack an element
        plugins=[environment() if several else LightningEnvironment()],
        callbacks=[EpochBar(), interruptions],
        use_distributed_sampler=False,
        gradient_clip_val=settings.clip,
        max_epochs=settings.epochs,
        logger=_logger(settings.logger, output_dir),
        num_sanity_val_steps=-1,  # validates the starting weights
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    steps = trainer.fit_loop.epoch_loop.batch_progress
    training = Steps(examples, fitted, settings, seed, lambda: trainer.current_epoch, taken=lambda: steps.current.ready)
    validation = Steps(examples, held_out, settings, seed)
    module = Regression(examples.model, settings, checkpoints)
    resumed = checkpoints.resumable() if checkpoints else None
    device = trainer.strategy.root_device
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []), interruptions.guarding(trainer):
        for generator in _generators(device):
            generator.manual_seed(seed + ranks.own())
        trainer.fit(module, training, validation, ckpt_path=resumed, weights_only=True)
    if 0 < trainer.global_step < WARM_UP_STEPS:
        log.info(
            "Training ended at step %d, but the learning rate warms up for %d.", trainer.global_step, WARM_UP_STEPS
        )
    examples.model.load_state_dict(module.best_weights, strict=False)


def _generators(device: torch.device) -> list[torch.Generator]:
    """Return those that a part with dropout draws from."""
    return [torch.default_generator, *([torch.cuda.default_generators[device.index]] if device.type == "cuda" else [])]


def _logger(name: str | None, output_dir: str | Path | None) -> loggers.Logger | bool:
    if name is None or output_dir is None:
        return False
    if name == "wandb":
        return loggers.WandbLogger(project="ncenter-torch", save_dir=output_dir)
    return (loggers.CSVLogger if name == "csv" else loggers.TensorBoardLogger)(output_dir, name="logs")
