"""Going smoothly to zero at a cutoff."""

import math
from itertools import combinations

import torch
from torch import Tensor

CUTOFF_WIDTH = 0.5
"""The last stretch before a cutoff (Å), over which everything fades."""


def smooth_cutoff(distances: Tensor, cutoff: float) -> Tensor:
    """Return 1 up to `cutoff - CUTOFF_WIDTH`, then half a cosine, and 0 from `cutoff` on."""
    fraction = ((distances - cutoff) / CUTOFF_WIDTH + 1).clamp(0, 1)
    return (1 + torch.cos(math.pi * fraction)) / 2


def envelope(points: Tensor, cutoff: float) -> Tensor:
    """Take centers (tuple, N, 3), and return (tuple, 1, 1): the product of the cutoffs of all distances."""
    product = torch.ones_like(points[:, 0, 0])
    for first, second in combinations(points.unbind(dim=1), 2):
        product = product * smooth_cutoff((second - first).norm(dim=-1), cutoff)
    return product[:, None, None]
