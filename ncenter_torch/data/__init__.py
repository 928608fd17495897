"""Structure files, the dataset file, labelling, samplers and splits."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ncenter_torch.data.convert.overlaps import read_overlaps
    from ncenter_torch.data.dataset import Dataset, read, write
    from ncenter_torch.data.labelling.labels import label
    from ncenter_torch.data.loading import collate
    from ncenter_torch.data.structures import read_structures

__all__ = ["Dataset", "collate", "label", "read", "read_overlaps", "read_structures", "write"]

_MODULES = {
    "collate": "loading",
    "label": "labelling.labels",
    "read_overlaps": "convert.overlaps",
    "read_structures": "structures",
}


def __getattr__(name: str) -> Any:
    """Import on first use: labelling's workers live in this package, and start faster without torch."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'dataset')}"), name)
