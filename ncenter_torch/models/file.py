"""The model file: safetensors, with the constructor's arguments as JSON in its header."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise

from ncenter_torch.errors import InputError, about
from ncenter_torch.files import atomic
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.models.model import Model, part_settings
from ncenter_torch.models.properties import PropertyModel

FORMAT = "ncenter-torch model"
VERSION = 2
"""Since version 2, a tensor may be stored in a narrower dtype that holds it exactly. The header's `dtypes` say so."""

_NARROW = torch.float8_e5m2, torch.float16, torch.float32
_WIDE = {str(dtype): dtype for dtype in (torch.float32, torch.float64)}

MAX_SETTINGS = 4_000_000
"""The longest header, in characters."""

MAX_SHELLS, MAX_L = 100, 10
"""The most shells on one element, and their highest l. They cost time even before any tensor is allocated."""

SHIPPED = ("organic",)
"""The models in the package, which load by name."""

_CLASSES: dict[str, type[Model]] = {"matrix": MatrixModel, "property": PropertyModel}


def save(model: Model, path: str | Path, overwrite: bool = False) -> None:
    """Write a model that `load` restores without any other file."""
    with about(f"the model for {path}"):
        header = {"format": FORMAT, "version": str(VERSION), **describe(model)}
    tensors = {name: tensor.cpu().contiguous().clone() for name, tensor in model.state_dict().items()}
    header["digest"] = _digest(header["settings"], tensors)
    stored = {name: _narrowest(tensor) for name, tensor in tensors.items()}
    header["dtypes"] = json.dumps({name: str(x.dtype) for name, x in tensors.items() if x.dtype != stored[name].dtype})
    with atomic(path, overwrite) as temporary:
        temporary.write_bytes(serialise(stored, header))


def load(path: str | Path, device: torch.device | str = "cpu") -> Any:
    """Return the model in a file, in evaluation mode. Nothing in the file is unpickled, evaluated or imported.

    `"organic"` is the model that ships in the package, unless a file has that name. A model with features or a head
    of your own loads once those are registered.
    """
    if not (path := located(path)).is_file():
        hint = " It is a folder; name the model.safetensors in it." if path.is_dir() else ""
        raise InputError(f"there is no model file {path}.{hint}")
    with about(str(path)):
        try:
            with safe_open(path, framework="pt") as file:
                header = _checked(file.metadata() or {})
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            tensors |= {name: tensors[name].to(_WIDE[x]) for name, x in json.loads(header.get("dtypes", "{}")).items()}
            model = _restore(build(header, empty=True), tensors)
            if header.get("digest") not in (None, _digest(header["settings"], tensors)):
                raise InputError("it is damaged: its checksum does not match its contents.")
        except InputError:
            raise
        except SafetensorError as error:
            raise InputError(f"it is truncated, damaged or not a model file ({error}).") from None
        except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"its header is damaged ({type(error).__name__}: {error}).") from None
    return model.to(device).eval()


def located(path: str | Path) -> Path:
    """Return the file of a model that ships in the package under this name, or else the path itself."""
    is_shipped = str(path) in SHIPPED and not Path(path).is_file()
    return Path(__file__).with_name("weights") / f"{path}.safetensors" if is_shipped else Path(path)


def describe(model: Model) -> dict[str, str]:
    """Return the `kind` and the `settings` from which `build` makes this model again, or refuse if it would not."""
    if (kind := next((name for name, cls in _CLASSES.items() if isinstance(model, cls)), None)) is None:
        raise InputError(f"it is a {type(model).__name__}. Only what `train` or `initial_model` returns can be saved.")
    description = {"kind": kind, "settings": json.dumps(model.settings)}
    rebuilt = build(description, empty=True)
    for name in ("features", "head"):
        ours, theirs = (_outline(getattr(each, name), name) for each in (model, rebuilt))
        if path := next((path for path in ours | theirs if ours.get(path) != theirs.get(path)), None):
            raise InputError(
                f"its {path} is {ours.get(path, 'absent')}, but its settings build {theirs.get(path, 'nothing')} "
                "there, so it would not load as it is. Make all layers in the constructor of a class that has "
                '@ncenter_torch.register("mine"), and pass that name to `train` or `initial_model`.'
            )
    return description


def build(description: Mapping[str, str], empty: bool = False) -> Model:
    """Return an untrained model. If `empty`, parts of ours have no storage, so that a header's sizes cost nothing."""
    settings = json.loads(description["settings"])
    for shells in settings.get("basis", {}).get("shells", {}).values():
        if len(shells) > MAX_SHELLS or max(shells, default=0) > MAX_L:
            raise InputError(f"its header claims more than the limit of {MAX_SHELLS} shells, or of l = {MAX_L}.")
    empty = empty and all(part.is_built_in for part in part_settings(settings["features"], settings["head"]))
    with torch.random.fork_rng(devices=[]), torch.device("meta") if empty else nullcontext():
        return _CLASSES[description["kind"]](**settings).eval()


def _outline(part: torch.nn.Module, name: str) -> dict[str, str]:
    """Describe each layer, weight and buffer."""
    outline = {path: f"a {type(module).__qualname__}" for path, module in part.named_modules(prefix=name)}
    outline |= dict.fromkeys(part.state_dict(prefix=f"{name}."), "a buffer")
    return outline | {path: f"a weight of shape {tuple(x.shape)}" for path, x in part.named_parameters(name)}


def _narrowest(tensor: torch.Tensor) -> torch.Tensor:
    """Rounded components, and weights that were trained in float32, need less room than their dtype takes."""
    for dtype in _NARROW if str(tensor.dtype) in _WIDE and tensor.numel() > 256 else ():
        if torch.equal(tensor.to(dtype).to(tensor.dtype), tensor):
            return tensor.to(dtype)
    return tensor


def _digest(settings: str, tensors: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(settings.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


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


def _restore(model: Model, tensors: dict[str, torch.Tensor]) -> Model:
    expected = model.state_dict()
    free = set() if model.is_built_in else dict(model.named_buffers()).keys()  # of any shape, and perhaps infinite
    for name in sorted(expected.keys() | tensors.keys()):
        if (
            name not in expected
            or name not in tensors
            or (expected[name].shape != tensors[name].shape and name not in free)
        ):
            raise InputError(f"it is damaged: the tensor {name!r} does not fit the settings in its header.")
        if name not in free and not (tensors[name].is_floating_point() and tensors[name].isfinite().all()):
            raise InputError(f"it is damaged: the tensor {name!r} holds something other than finite numbers.")
    model.load_state_dict(tensors, assign=model.is_built_in)
    dtypes = {tensor.dtype for tensor in tensors.values() if tensor.is_floating_point()}
    return model.to(dtypes.pop() if len(dtypes) == 1 else torch.float64)  # two, if saved in the middle of training
