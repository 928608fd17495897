"""The command line of pretrain.py. It is checked before hours go into labels, and when a build is taken up again."""

import argparse
import json
from pathlib import Path
from typing import Any

from ncenter_torch import InputError
from ncenter_torch.cli.commands import train
from ncenter_torch.cli.config.arguments import Arguments, parse
from ncenter_torch.cli.config.compose import MODEL_GROUPS, compose_jobs
from ncenter_torch.cli.config.overrides import split
from ncenter_torch.files import atomic
from ncenter_torch.settings import require_count

RECORD = "options.json"

REFINEMENT = {
    "trainer.epochs": 2,
    "trainer.learning_rate": 5e-4,
    "trainer.loss.levels": 1,
    "trainer.loss.occupied": 3,
    "trainer.loss.empty": 3,
}
"""Errors too small for the loss on the blocks add up in a delocalised orbital. A loss on the levels sees them."""

REFINED = "run/refined"
"""Inside the first training's folder, so that it cannot outlive the model that it came from."""


def parse_options(description: str | None) -> tuple[argparse.Namespace, list[str]]:
    """Return our own options, and the others, which are for the training."""
    options, overrides = _parser(description).parse_known_args()
    for name in "count", "held_out", "workers":
        if (value := getattr(options, name)) is not None:
            require_count(f"--{name.replace('_', '-')}", value)
    if unknown := [word for word in overrides if word.startswith("-")]:
        raise InputError(f"there is no option {unknown[0]}. See --help.")
    arguments = parse(training_command(options.folder, overrides))
    for job in compose_jobs(arguments) if isinstance(arguments, Arguments) else ():
        train.check(job)
    return options, overrides


def training_command(folder: Path, overrides: list[str], output: str = "run") -> list[str]:
    """Return the arguments of `ncenter` that train the model."""
    paths = f"data.path='{folder / 'training.h5'}'", f"output_dir='{folder / output}'"
    return ["train", "+experiment=organic", *paths, *overrides]


def refining_command(folder: Path, overrides: list[str]) -> list[str]:
    """Return the arguments that train that model on, with the levels next to the gap in the loss."""
    keys, inherited = {word: split(word)[0] for word in overrides}, ("init", *MODEL_GROUPS)
    kept = [word for word, key in keys.items() if key not in REFINEMENT and key.split(".")[0] not in inherited]
    own = [f"{key}={value}" for key, value in REFINEMENT.items()]
    return training_command(folder, [f"init='{folder / 'run' / 'model.safetensors'}'", *kept, *own], REFINED)


def defining(options: argparse.Namespace) -> dict[str, Any]:
    """Return the options that the structures and their labels depend on. Files count by their names."""
    kept = {name: value for name, value in vars(options).items() if name not in ("folder", "until", "workers")}
    return json.loads(json.dumps(kept, default=lambda path: path.name))


def require_own(folder: Path, settings: dict[str, Any]) -> None:
    """Refuse a folder that holds other files, or the results of other settings."""
    if not (folder / RECORD).is_file():
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} exists, and is not from this script. Name a new folder.")
        return
    for name, before in json.loads((folder / RECORD).read_text("utf-8")).items():
        if settings[name] != before:
            raise InputError(f"{folder} was made with {name}={before}, not {settings[name]}. Move or remove it.")


def record(folder: Path, settings: dict[str, Any]) -> None:
    with atomic(folder / RECORD, overwrite=True) as temporary:
        temporary.write_text(json.dumps(settings, indent=2), "utf-8")


def _parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    add, files = parser.add_argument, {"type": Path, "nargs": "+", "default": []}
    add("folder", type=Path, help="receives the structures, the labels and the model")
    add("--drugs", type=Path, required=True, help="an SDF file of large molecules, to cut fragments from")
    add("--molecules", **files, help="structure files of small molecules, to take whole")
    add("--water", **files, help="structure files of water clusters, to cut small ones from")
    add("--labelled", **files, help="dataset files at this level of theory, to train on as well")
    add("--method", default="b3lyp")
    add("--basis", default="def2-svp")
    add("--grid-level", type=int, default=3)
    add("--count", type=int, default=2500, help="how many structures to label")
    add("--held-out", type=int, default=24, help="how many whole drugs to label, for the error estimate")
    add("--until", choices=["structures", "labels"], help="stop after this step")
    add("--workers", type=int, help="labelling processes; by default one for each core")
    add("--seed", type=int, default=0)
    return parser
