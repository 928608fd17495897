"""The model file: safetensors, with the constructor's arguments as JSON in its header."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise

from ncenter_torch.errors import InputError, about
from ncenter_torch.files import atomic
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.models.model import Model
from ncenter_torch.models.properties import PropertyModel

FORMAT = "ncenter-torch model"
VERSION = 1

_CLASSES: dict[str, Any] = {"matrix": MatrixModel, "property": PropertyModel}


def save(model: Model, path: str | Path, overwrite: bool = False) -> None:
    """Write a model that `load` restores without any other file."""
    kind = next(name for name, cls in _CLASSES.items() if isinstance(model, cls))
    header = {"format": FORMAT, "version": str(VERSION), "kind": kind, "settings": json.dumps(model.settings)}
    tensors = {name: tensor.cpu().contiguous() for name, tensor in model.state_dict().items()}
    with atomic(path, overwrite) as temporary:
        temporary.write_bytes(serialise(tensors, header))


def load(path: str | Path, device: torch.device | str = "cpu") -> Any:
    """Return the model in a file, in evaluation mode. Nothing in the file is unpickled or evaluated."""
    if not Path(path).is_file():
        hint = " It is a folder; name the model.safetensors in it." if Path(path).is_dir() else ""
        raise InputError(f"there is no model file {path}.{hint}")
    with about(str(path)):
        try:
            with safe_open(path, framework="pt") as file:
                header = _checked(file.metadata() or {})
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            return _restore(_CLASSES[header["kind"]], json.loads(header["settings"]), tensors).to(device).eval()
        except InputError:
            raise
        except SafetensorError as error:
            raise InputError(f"it is truncated, damaged or not a model file ({error}).") from None
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"its header is damaged ({type(error).__name__}: {error}).") from None


def _checked(header: dict[str, str]) -> dict[str, str]:
    if header.get("format") != FORMAT:
        raise InputError("it is a safetensors file, but not an ncenter-torch model.")
    if int(header["version"]) > VERSION:
        raise InputError(
            f"it has format version {header['version']}, which is newer than the version {VERSION} that this "
            "ncenter-torch reads. Upgrade ncenter-torch."
        )
    return header


def _restore(cls: Any, settings: dict[str, Any], tensors: dict[str, torch.Tensor]) -> Model:
    with torch.device("meta"):  # the header's sizes allocate nothing
        model = cls(**settings)
    expected = model.state_dict()
    for name in sorted(expected.keys() | tensors.keys()):
        if name not in expected or name not in tensors or expected[name].shape != tensors[name].shape:
            raise InputError(f"it is damaged: the tensor {name!r} does not fit the settings in its header.")
        if not tensors[name].is_floating_point() or not tensors[name].isfinite().all():
            raise InputError(f"it is damaged: the tensor {name!r} holds something other than finite numbers.")
    model.load_state_dict(tensors, assign=True)
    return model
