"""Models, which join features, a head and a target, and their file."""

from ncenter_torch.models.file import load, save
from ncenter_torch.models.matrix import MatrixModel
from ncenter_torch.models.properties import PropertyModel

__all__ = ["MatrixModel", "PropertyModel", "load", "save"]
