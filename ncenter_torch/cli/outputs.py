"""Deciding, before the work starts, where its results may go."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from ncenter_torch.cli.claims import InUse, claimed
from ncenter_torch.cli.config.compose import Job
from ncenter_torch.errors import InputError
from ncenter_torch.files import atomic, refuse_existing, refuse_existing_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

MODEL_FILE = "model.safetensors"


def shard_file(output: Path, shard: int, shards: int, source: str) -> Path:
    """`source` is a hash of all the structures, which keeps the shards of different jobs apart."""
    return output.with_stem(f"{output.stem}.{source}.shard-{shard}-of-{shards}")


def output_file(job: Job, path: Path | None = None) -> Path:
    """Return the job's `output`, or this path in its place, if it may be written."""
    path = path or Path(job.settings["output"])
    if job.settings.get("format") == "deeph":
        refuse_existing_folder(path)
    else:
        refuse_existing(path, job.settings["overwrite"])
    _require_writable(path.parent)
    return path


@contextmanager
def output_folder(job: Job, results: tuple[str, ...]) -> Iterator[Path]:
    """Yield a folder in which the files named `results` may be written. It is not left behind empty."""
    chosen, overwrite = job.settings["output_dir"], job.settings["overwrite"]
    folder = Path(chosen or job.default_dir)
    absent = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with ExitStack() as claims:
            if chosen is None and not overwrite:
                _require_writable(folder.parent)
                folder = _claim_default(folder, claims)
                absent = [folder, *(path for path in absent if path != job.default_dir)]
                if folder != job.default_dir:
                    log.info("%s is taken, so the results go to %s.", job.default_dir, folder)
            else:
                _require_writable(folder)
                for name in results:
                    refuse_existing(folder / name, overwrite)
                folder.mkdir(parents=True, exist_ok=True)
                claims.enter_context(claimed(folder))
            yield folder
    finally:
        for path in absent:
            with suppress(OSError):
                path.rmdir()


def _claim_default(wanted: Path, claims: ExitStack) -> Path:
    """Claim the folder, among `wanted`, `wanted`-2, ..., of a training that ended without a model, or a new one."""
    numbered = chain([wanted], (wanted.with_name(f"{wanted.name}-{number}") for number in count(2)))
    for folder in takewhile(Path.is_dir, numbered):
        if any(folder.glob("checkpoints/last-*")) and not (folder / MODEL_FILE).exists():
            with suppress(InUse, PermissionError):
                claims.enter_context(claimed(folder))
                return folder
    folder = new_folder(wanted)
    claims.enter_context(claimed(folder))
    return folder


def new_folder(wanted: Path) -> Path:
    """Make and return `wanted`, or else the first free one of `wanted`-2, `wanted`-3, ..."""
    wanted.parent.mkdir(parents=True, exist_ok=True)
    folder, numbers = wanted, count(2)
    while True:
        try:
            folder.mkdir()  # claims it, also against a run that starts at the same moment
            return folder
        except FileExistsError:
            folder = wanted.with_name(f"{wanted.name}-{next(numbers)}")


def model_file(path: str) -> Path:
    """Return the model file that `path` names: itself, by the folder of its run, or as one of the package."""
    from ncenter_torch.models.file import located  # loads PyTorch

    if Path(path, MODEL_FILE).exists() or (file := located(path)).is_dir():
        return Path(path, MODEL_FILE)
    return file


def write_text(path: Path, text: str) -> None:
    with atomic(path, overwrite=True) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_figure(path: Path, figure: "Figure") -> None:
    with atomic(path, overwrite=True) as temporary:
        figure.savefig(temporary, dpi=150)


def _require_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, but a folder is needed.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"there is no permission to write in {existing}.")
