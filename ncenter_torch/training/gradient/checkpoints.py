"""What lets an interrupted gradient training go on, by the same command."""

import hashlib
import logging
import pickle
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from ncenter_torch.chemistry.state import field_of
from ncenter_torch.errors import InputError
from ncenter_torch.files import atomic
from ncenter_torch.models.file import save
from ncenter_torch.models.model import Model
from ncenter_torch.orbitals.sparse import absolute_sum
from ncenter_torch.settings import Config
from ncenter_torch.training import ranks
from ncenter_torch.training.examples import Examples
from ncenter_torch.training.settings import MACHINE_KEYS, TrainerSettings

if TYPE_CHECKING:
    from lightning import Trainer

log = logging.getLogger(__name__)

VERSION = 1

_NEW_KEYS = {
    "component_bits": (16, 64),
    "linear_term": ("sparse",),
    "lowdin": (0,),
    "density": (0,),
    "clip": (None,),
    "zero": ("labels",),
    "radial": ("gto",),
}
"""Keys that release 1 lacked, and the values with which a run can go on from its checkpoints."""


class Checkpoints:
    """The folder `checkpoints` of a run: the best model so far, and Lightning's latest state.

    Their names hold a hash of the data and the settings, so that only the same run takes them up.
    """

    def __init__(
        self,
        output_dir: str | Path,
        examples: Examples,
        stated: Config,
        trainer: TrainerSettings,
        seed: int,
        init: Model | None,
    ) -> None:
        recipe = {key: value for key, value in asdict(trainer).items() if key not in MACHINE_KEYS}
        settings = {**examples.model.settings, **stated}, recipe
        geometry = b"".join(
            x.numbers.tobytes() + x.positions.tobytes() + field_of(x).tobytes() for x in examples.structures
        )
        own = (examples.values[index] for index in ranks.share(range(len(examples.structures))))
        sums = [(isinstance(values, np.ndarray), absolute_sum(values)) for values in own]
        weights = sum(float(weight.detach().abs().sum()) for weight in (init.parameters() if init else ()))
        folder = Path(output_dir, "checkpoints")
        for release_1 in (True, False):  # it had fewer keys, and left block-sparse labels out of the hash
            named = map(_without_new_keys, settings) if release_1 else settings
            labels = sum(ranks.gather(sum(total for is_dense, total in sums if is_dense or not release_1)))
            text = repr((*named, seed, ranks.count())).encode() + geometry + f"{labels:.7g} {weights:.7g}".encode()
            name = hashlib.sha256(text).hexdigest()[:12]
            self.last, self.best = folder / f"last-{VERSION}-{name}.ckpt", folder / f"best-{name}.safetensors"
            if self.resumable():
                break
        if not self.last.exists() and any(folder.glob("last-*.ckpt")):
            log.warning("%s holds the checkpoint of a run with other data or settings. This one starts afresh.", folder)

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
            save(model, self.best, overwrite=True)

    def save_last(self, trainer: "Trainer") -> None:
        """All ranks call this, and Lightning lets only the first one write."""
        with atomic(self.last, overwrite=True) if ranks.own() == 0 else nullcontext(self.last) as path:
            trainer.save_checkpoint(path, weights_only=False)

    def finish(self) -> None:
        if ranks.own() == 0:
            self.last.unlink(missing_ok=True)


def _without_new_keys(config: Config) -> Config:
    if "counted" in config:  # a custom basis, which had no cores
        return {"shells": config["shells"], "core_electrons": {}}
    kept = ((key, value) for key, value in config.items() if value not in _NEW_KEYS.get(key, ()))
    return {key: _without_new_keys(value) if isinstance(value, dict) else value for key, value in kept}
