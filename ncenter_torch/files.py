"""Writing files so that they are either whole or absent."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ncenter_torch.errors import InputError


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise if writing to `path` would replace something without permission."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, but a file name is needed.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or set overwrite=true to replace it.")


def refuse_existing_folder(path: Path) -> None:
    """Raise unless `path` is absent or an empty folder."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists already, and a folder of results replaces nothing. Choose another name.")


@contextmanager
def atomic(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block ends without error."""
    path = Path(path)
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield temporary
        refuse_existing(path, overwrite)
        temporary.replace(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):  # name the file that was asked for
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from None
        raise
    finally:
        temporary.unlink(missing_ok=True)
