"""The model file: safetensors, with the constructor's arguments as JSON in its header."""

import hashlib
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

MAX_SETTINGS = 4_000_000
"""The longest header, in characters."""

LIMITS = {"nu": 16, "pair_nu": 16, "field_order": 8, "layers": 64, "l_max": 12, "lambda_max": 32, "shells": 10}
"""The largest values in a header's settings of these names, which cost time even before any tensor is allocated."""

MAX_SHELLS = 100
"""On one element."""

_CLASSES: dict[str, Any] = {"matrix": MatrixModel, "property": PropertyModel}


def save(model: Model, path: str | Path, overwrite: bool = False) -> None:
    """Write a model that `load` restores without any other file."""
    kind = next(name for name, cls in _CLASSES.items() if isinstance(model, cls))
    with about(f"the model for {path}"):
        _require_within_limits(model.settings)
    header = {"format": FORMAT, "version": str(VERSION), "kind": kind, "settings": json.dumps(model.settings)}
    tensors = {name: tensor.cpu().contiguous() for name, tensor in model.state_dict().items()}
    header["digest"] = _digest(header["settings"], tensors)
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
            settings = json.loads(header["settings"])
            _require_within_limits(settings)
            model = _restore(_CLASSES[header["kind"]], settings, tensors)
            if header.get("digest") not in (None, _digest(header["settings"], tensors)):
                raise InputError("it is damaged: its checksum does not match its contents.")
        except InputError:
            raise
        except SafetensorError as error:
            raise InputError(f"it is truncated, damaged or not a model file ({error}).") from None
        except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"its header is damaged ({type(error).__name__}: {error}).") from None
    return model.to(device).eval()


def _digest(settings: str, tensors: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(settings.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _require_within_limits(value: Any, setting: str = "") -> None:
    if isinstance(value, dict):
        for key, inner in value.items():
            if setting == "shells" and len(inner) > MAX_SHELLS:
                raise InputError(f"its header claims {len(inner)} shells on an element, but the limit is {MAX_SHELLS}.")
            _require_within_limits(inner, setting if setting == "shells" else key)
    elif isinstance(value, list):
        for inner in value:
            _require_within_limits(inner, setting)
    elif setting in LIMITS and value is not None and float(value) > LIMITS[setting]:
        raise InputError(f"its header claims {value} for {setting}, but the limit is {LIMITS[setting]}.")


def _checked(header: dict[str, str]) -> dict[str, str]:
    if header.get("format") != FORMAT:
        raise InputError("it is a safetensors file, but not an ncenter-torch model.")
    if int(header["version"]) > VERSION:
        raise InputError(
            f"it has format version {header['version']}, which is newer than the version {VERSION} that this "
            "ncenter-torch reads. Upgrade ncenter-torch."
        )
    if len(header["settings"]) > MAX_SETTINGS:
        raise InputError(f"its header has {len(header['settings'])} characters, but the limit is {MAX_SETTINGS}.")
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
