"""Heads: features in, blocks out."""

from ncenter_torch.heads.kernel import KernelHead
from ncenter_torch.heads.linear import LinearHead

__all__ = ["KernelHead", "LinearHead"]
