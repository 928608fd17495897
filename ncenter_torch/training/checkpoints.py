"""What lets an interrupted gradient training go on, by the same command."""

import hashlib
import pickle
from pathlib import Path
from typing import Any

import torch

from ncenter_torch.errors import InputError
from ncenter_torch.files import atomic
from ncenter_torch.models.file import save
from ncenter_torch.models.model import Model
from ncenter_torch.training.examples import Examples

VERSION = 1


class Checkpoints:
    """The folder `checkpoints` of a run: the best model so far, and Lightning's state after the last epoch.

    The state's name holds a hash of the data and the settings, so that only the same run takes it up.
    """

    def __init__(self, output_dir: str | Path, examples: Examples, *settings: Any) -> None:
        digest = hashlib.sha256(repr((examples.model.settings, settings)).encode())
        for atoms, values in zip(examples.structures, examples.values, strict=True):
            digest.update(atoms.positions.tobytes() + f"{abs(values).sum():.5g}".encode())
        self.folder = Path(output_dir, "checkpoints")
        self.last = self.folder / f"last-{VERSION}-{digest.hexdigest()[:12]}.ckpt"

    def resumable(self) -> Path | None:
        return self.last if self.last.exists() else None

    def restore(self, model: Model) -> None:
        """Load the model's state, which includes the closed-form fit."""
        try:
            state = torch.load(self.last, map_location="cpu", weights_only=True)["state_dict"]
            model.load_state_dict({name.removeprefix("model."): tensor for name, tensor in state.items()})
        except (RuntimeError, LookupError, EOFError, OSError, pickle.UnpicklingError):
            raise InputError(f"the checkpoint {self.last} is damaged. Remove it to start afresh.") from None

    def save_best(self, model: Model) -> None:
        save(model, self.folder / "best.safetensors", overwrite=True)

    def save_last(self, trainer: Any) -> None:
        with atomic(self.last, overwrite=True) as temporary:
            trainer.save_checkpoint(temporary, weights_only=False)

    def finish(self) -> None:
        self.last.unlink(missing_ok=True)
