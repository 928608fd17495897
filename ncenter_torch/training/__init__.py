"""Fitting models, in closed form or by gradient descent, and measuring their errors."""

from ncenter_torch.training.matrices import learning_curve, train
from ncenter_torch.training.properties import train_property
from ncenter_torch.training.settings import check_settings

__all__ = ["check_settings", "learning_curve", "train", "train_property"]
