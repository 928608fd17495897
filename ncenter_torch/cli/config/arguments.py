"""The table of commands, their options and their help."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from ncenter_torch.cli.config.imports import own_parts
from ncenter_torch.cli.config.keys import did_you_mean
from ncenter_torch.errors import InputError

CONFIGS = Path(__file__).parents[2] / "configs"

COMMANDS = {
    "train": "fit a model, test it and save it",
    "label": "compute reference matrices with PySCF",
    "merge": "join the shards of a labelling job",
    "convert": "make a dataset file from matrices that you have",
    "predict": "predict the matrices of new structures",
    "bands": "compute and plot the bands of a predicted or a stored crystal",
    "rank": "order structures by estimated error, to choose what to label next",
    "evaluate": "test a saved model against reference matrices",
    "sample": "draw thermally distorted copies of a molecule",
}
"""A command is a line here, its keys in configs/NAME.yaml, and a function `run(job)` in cli/commands/NAME.py."""

_OPTIONS = """\
Options:
  -m, --multirun     run every combination of comma-separated values, each with its own output
  hydra/launcher=slurm  with -m: submit each run; set hydra.launcher.partition=... and so on
  --cfg job          print the settings and run nothing
  --config-dir DIR   also look in DIR for configs, such as DIR/experiment/mine.yaml
  --import MODULE    first import a module or a .py file that registers features or a head of your own"""


@dataclass(frozen=True)
class Arguments:
    command: str
    overrides: list[str]
    multirun: bool
    show_config: bool
    config_dir: Path | None
    imports: Sequence[str] = ()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Settings are written key=value; see `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> Arguments | str:
    """Return what to run, or the text to print instead."""
    if not argv or argv[0] in ("-h", "--help"):
        return _overview()
    command, *rest = argv
    if command == "--version":
        return f"ncenter-torch {version('ncenter-torch')}"
    if command not in COMMANDS:
        hint = did_you_mean(command, COMMANDS) or f" The commands are {', '.join(COMMANDS)}."
        raise InputError(f"there is no command {command!r}.{hint}")
    if "-h" in rest or "--help" in rest:
        return _help(command)

    parser = _Parser(prog=f"ncenter {command}", add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-c", "--cfg", choices=["job"])
    parser.add_argument("--resolve", action="store_true")  # Hydra's flag; what --cfg prints is always resolved
    parser.add_argument("-cd", "--config-dir", type=Path)
    parser.add_argument("--import", dest="imports", action="append", default=[])
    found = parser.parse_intermixed_args(rest)
    if found.config_dir and not found.config_dir.is_dir():
        raise InputError(f"--config-dir {found.config_dir} is not a folder.")
    return Arguments(command, found.overrides, found.multirun, bool(found.cfg), found.config_dir, found.imports)


def groups(command: str, config_dir: Path | None = None) -> dict[str, list[str]]:
    """Return the config groups that a command chooses from, each with its options."""
    found: dict[str, list[str]] = {}
    if command == "train":
        for root in filter(None, (CONFIGS, config_dir)):
            for file in sorted(root.glob("*/*.yaml")):
                if root == CONFIGS or file.parent.name in found:
                    found.setdefault(file.parent.name, []).append(file.stem)
        for group, name in own_parts():
            found[group] += [name] * (name not in found[group])
    return found


def _overview() -> str:
    commands = "\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items())
    return (
        "usage: ncenter COMMAND [key=value ...]\n\n"
        "Learn molecular Hamiltonians from equivariant N-center features.\n\n"
        f"Commands:\n{commands}\n\n"
        "Start with `ncenter train +experiment=water`. `ncenter COMMAND --help` lists a command's keys."
    )


def _help(command: str) -> str:
    """Lay out a command's config file, whose opening comment says what the command does."""
    header, body = (CONFIGS / f"{command}.yaml").read_text(encoding="utf-8").split("\n\n", 1)
    parts = [f"usage: ncenter {command} [key=value ...]", re.sub(r"(?m)^# ?", "", header)]
    keys = _key_lines(re.sub(r"defaults:\n(  - .*\n)+", "", body))
    if choices := groups(command):
        keys += _key_lines((CONFIGS / "data/default.yaml").read_text(encoding="utf-8"), "data.")
        lines = [
            f"  {'+' * (group == 'experiment')}{group}={'|'.join(options)}"
            for group, options in choices.items()
            if len(options) > 1 or group != "data"
        ]
        parts.append("\n".join(["Choices (--cfg job shows the keys that each one brings):", *lines]))
    return "\n\n".join([*parts, "\n".join(["Keys, with their defaults:", *keys]), _OPTIONS])


def _key_lines(text: str, prefix: str = "") -> list[str]:
    """Turn commented YAML into lines of `section.key=default  meaning`."""
    lines, section = [], ""
    for line in text.strip().splitlines():
        if line.endswith(":"):
            section = f"{line[:-1]}."
        elif entry := re.fullmatch(r"( *)(\w+): (\S+) +# (.*)", line):
            indent, key, default, meaning = entry.groups()
            name = prefix + (section if indent else "") + key
            setting = f"{name} (required)" if default == "???" else f"{name}={default}"
            lines.append(f"  {setting:<28} {meaning}")
        else:
            lines.append(line.removeprefix("# "))
    return ["", *lines] if prefix else lines
