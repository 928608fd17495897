"""Training by gradient descent, with Lightning."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch import loggers
from torch import Tensor
from torch.utils.data import DataLoader

from ncenter_torch.errors import InputError
from ncenter_torch.models.model import Model
from ncenter_torch.structures.batch import Batch
from ncenter_torch.symmetry.blocks import Blocks
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.settings import TrainerSettings

log = logging.getLogger(__name__)


class BlockRegression(lightning.LightningModule):
    """Minimise the error of all blocks with Adam, and remember the weights that validate best."""

    def __init__(self, model: Model, learning_rate: float) -> None:
        super().__init__()
        self.model, self.learning_rate = model, learning_rate
        self.best_error, self.best_state = float("inf"), _copy_of_weights(model)
        self.squares: list[Tensor] = []

    def squared_error(self, batch: Batch, targets: Blocks) -> Tensor:
        predicted = self.model(batch)
        return torch.stack([(predicted[key] - values).square().sum() for key, values in targets.items()]).sum()

    def training_step(self, examples: tuple[Batch, Blocks], index: int) -> Tensor:
        loss = (self.squared_error(*examples) / len(examples[0].numbers) + 1e-30).sqrt()
        self.log("train_rmse", loss, on_step=False, on_epoch=True, prog_bar=True, batch_size=len(examples[0]))
        return loss

    def validation_step(self, examples: tuple[Batch, Blocks], index: int) -> None:
        squares = self.squared_error(*examples)
        self.squares.append(torch.stack([squares, squares.new_tensor(len(examples[0].numbers))]))

    def on_validation_epoch_end(self) -> None:
        squares, n_atoms = torch.stack(self.squares).sum(dim=0).tolist()
        self.squares.clear()
        error = (squares / n_atoms) ** 0.5
        self.log("validation_rmse", error, prog_bar=True)
        if error < self.best_error:
            self.best_error, self.best_state = error, _copy_of_weights(self.model)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam([p for p in self.parameters() if p.requires_grad], self.learning_rate, eps=1e-15)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def transfer_batch_to_device(self, examples: Any, device: torch.device, dataloader_idx: int) -> Any:
        batch, targets = examples
        return batch.to(device), {key: values.to(device) for key, values in targets.items()}


def fit_gradient(
    examples: Examples, n_fit: int, size: int, settings: TrainerSettings, seed: int, output_dir: str | Path | None
) -> None:
    """Train on the first `n_fit` examples, and keep what does best on the others of the first `size`.

    The starting weights compete too, so fine-tuning never makes the validation error worse.
    """

    def collate(indices: Sequence[int]) -> tuple[Batch, Blocks]:
        batch = examples.model.cpu_batch([examples.structures[index] for index in indices])
        return batch, examples.targets(indices, batch)

    def loader(indices: Any, shuffle: bool) -> DataLoader:
        generator = torch.Generator().manual_seed(seed)
        return DataLoader(indices, settings.batch_size, shuffle, collate_fn=collate, generator=generator)

    module = BlockRegression(examples.model.train(), settings.learning_rate)
    trainer = lightning.Trainer(
        accelerator=_accelerator(settings.accelerator),
        devices=1,
        max_epochs=settings.epochs,
        logger=_logger(settings.logger, output_dir),
        num_sanity_val_steps=-1,  # validates the starting weights
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(module, loader(range(n_fit), shuffle=True), loader(range(n_fit, size), shuffle=False))
    examples.model.load_state_dict(module.best_state)
    log.info("Best validation error: %.3g, root mean square per atom.", module.best_error)


def _copy_of_weights(model: Model) -> dict[str, Tensor]:
    return {name: tensor.detach().clone() for name, tensor in model.state_dict().items()}


def _accelerator(name: str) -> str:
    if name in ("gpu", "cuda") and not torch.cuda.is_available():
        raise InputError(f"trainer.accelerator is {name}, but PyTorch finds no CUDA device.")
    return "cuda" if name != "cpu" and torch.cuda.is_available() else "cpu"  # Apple's GPUs have no float64


def _logger(name: str | None, output_dir: str | Path | None) -> Any:
    if name is None or output_dir is None:
        return False
    if name == "wandb":
        return loggers.WandbLogger(project="ncenter-torch", save_dir=output_dir)
    return {"csv": loggers.CSVLogger, "tensorboard": loggers.TensorBoardLogger}[name](output_dir, name="logs")
