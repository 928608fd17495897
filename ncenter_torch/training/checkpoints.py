"""What lets an interrupted gradient training go on, by the same command."""

import hashlib
import pickle
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch

from ncenter_torch.errors import InputError
from ncenter_torch.files import atomic
from ncenter_torch.models.file import save
from ncenter_torch.models.model import Model
from ncenter_torch.training import ranks
from ncenter_torch.training.examples import Examples

VERSION = 1


class Checkpoints:
    """The folder `checkpoints` of a run: the best model so far, and Lightning's state after the last epoch.

    The state's name holds a hash of the data and the settings, so that only the same run takes it up.
    """

    def __init__(self, output_dir: str | Path, examples: Examples, *settings: Any) -> None:
        digest = hashlib.sha256(repr((examples.model.settings, settings)).encode())
        for atoms in examples.structures:
            digest.update(atoms.positions.tobytes())
        labels = [values.abs().sum() for _, blocks in examples.load(examples.chunks([0])) for values in blocks.values()]
        digest.update(f"{ranks.gather(float(sum(labels)))[0]:.5g}".encode())
        self.folder = Path(output_dir, "checkpoints")
        self.last = self.folder / f"last-{VERSION}-{digest.hexdigest()[:12]}.ckpt"

    def resumable(self) -> Path | None:
        return self.last if all(ranks.gather(self.last.exists())) else None

    def restore(self, model: Model) -> None:
        """Load the model's state, which includes the closed-form fit."""
        try:
            state = torch.load(self.last, map_location="cpu", weights_only=True)["state_dict"]
            model.load_state_dict({name.removeprefix("model."): tensor for name, tensor in state.items()})
        except (RuntimeError, LookupError, EOFError, OSError, pickle.UnpicklingError):
            raise InputError(f"the checkpoint {self.last} is damaged. Remove it to start afresh.") from None

    def save_best(self, model: Model) -> None:
        if ranks.own() == 0:
            save(model, self.folder / "best.safetensors", overwrite=True)

    def save_last(self, trainer: Any) -> None:
        """All ranks call this, and Lightning lets only the first one write."""
        with atomic(self.last, overwrite=True) if ranks.own() == 0 else nullcontext(self.last) as path:
            trainer.save_checkpoint(path, weights_only=False)

    def finish(self) -> None:
        if ranks.own() == 0:
            self.last.unlink(missing_ok=True)
