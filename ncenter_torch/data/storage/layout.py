"""What the dataset file's reader and writer agree on. docs/data.md describes the format."""

from functools import lru_cache
from math import isqrt
from pathlib import Path

import numpy as np

from ncenter_torch.errors import InputError

FORMAT = "ncenter-dataset"
VERSION = 2
STORAGE = "lower-triangle"

COLUMNS: dict[str, tuple[type, tuple[int, ...]]] = {
    "structures/n_atoms": (np.int64, ()),
    "structures/charge": (np.int64, ()),
    "structures/spin": (np.int64, ()),
    "structures/field": (np.float64, (3,)),
    "structures/energy": (np.float64, ()),
    "atoms/numbers": (np.int64, ()),
    "atoms/positions": (np.float64, (3,)),
    "matrix/values": (np.float64, ()),
}
"""The type of each array in the file, and the shape of one of its rows."""

OVERLAPS = "overlap/values"
"""An array like `matrix/values`, present only where PySCF cannot compute the overlaps."""

SKIPPED_ROWS = "source/skipped_rows"
"""The ascending rows of the original file that were left out, present only if there are any."""

SPARSE_COLUMNS: dict[str, tuple[type, tuple[int, ...]]] = {
    "structures/cell": (np.float64, (3, 3)),
    "structures/pbc": (np.uint8, (3,)),
    "structures/fermi_level": (np.float64, ()),
    "structures/n_blocks": (np.int64, ()),
    "structures/n_values": (np.int64, ()),
    "structures/has_overlap": (np.uint8, ()),
    "blocks/pairs": (np.int64, (5,)),
    "blocks/values": (np.float64, ()),
}
"""The arrays of crystals and other block-sparse matrices. A file of dense matrices may lack them."""

CRYSTAL_COLUMNS: dict[str, tuple[type, tuple[int, ...]]] = {
    "structures/overlap_threshold": (np.float64, ()),
    "atoms/moments": (np.float64, ()),
}
"""Further arrays of crystals, which version 1 lacks."""

CUSTOM_BASIS = "custom"
"""What `Theory.basis` calls a basis that PySCF does not know."""

UNKNOWN_METHOD = "unknown"
"""What `Theory.method` is if neither a file nor its user has said."""

MAX_ORBITALS = 50_000
"""A file that claims a larger dense matrix (20 GB) is refused unread."""

MAX_EXPANSION = 100
"""An array that claims more than this many times the size of its file is refused unread."""

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def require_file(path: str | Path) -> Path:
    """Return the path of a file that can be read and is not empty."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder, but a file is needed.")
    try:
        with path.open("rb") as file:
            empty = not file.read(1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if empty:
        raise InputError(f"{path} is empty.")
    return path


def is_dataset(path: str | Path) -> bool:
    """Tell whether `path` is for `read`: any HDF5 file is, so that `read` can say what is wrong with it."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return file.read(8) == HDF5_SIGNATURE or Path(path).suffix in (".h5", ".hdf5")
    except OSError:
        return False


def is_unrestricted(target: str, spin: int) -> bool:
    """Tell whether an entry has two matrices, alpha and beta. For a crystal, `spin` is whether it has moments."""
    return spin > 0 and target != "overlap"


def pack(matrix: np.ndarray) -> np.ndarray:
    """Return the lower triangle of a symmetric matrix, or of each in a stack, row by row."""
    return ((matrix + matrix.swapaxes(-1, -2)) / 2)[..., _lower(matrix.shape[-1])]


def unpack(values: np.ndarray) -> np.ndarray:
    """Undo `pack`."""
    size = isqrt(2 * values.shape[-1])
    return np.take(values, _places(size) if size <= 500 else _places.__wrapped__(size), axis=-1)  # too large to keep


@lru_cache(maxsize=32)
def _places(size: int) -> np.ndarray:
    rows, columns = np.sort(np.indices((size, size)), axis=0)[::-1]
    return rows * (rows + 1) // 2 + columns


@lru_cache(maxsize=64)
def _lower(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)
