"""The container of (λ, σ) tensors."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Key = TypeVar("Key")


class Irrep(NamedTuple):
    """An irreducible representation of O(3). Inversion multiplies its components by σ(-1)^λ."""

    lam: int
    sigma: int = 1
    """+1 for what transforms as a spherical harmonic, -1 for a pseudotensor."""

    @property
    def dim(self) -> int:
        return 2 * self.lam + 1

    def __str__(self) -> str:
        return f"{self.lam}{'+' if self.sigma > 0 else '-'}"


SCALAR = Irrep(0, 1)

Equivariants = dict[Irrep, Tensor]
"""For each irrep, a tensor (sample, 2λ+1, channel) with components in the order μ = -λ..λ."""

Channels = dict[Irrep, int]
"""The shape of `Equivariants`: how many channels each irrep has."""


def irreps_up_to(lambda_max: int) -> list[Irrep]:
    """Return the tensors and pseudotensors with λ ≤ `lambda_max`."""
    return [Irrep(lam, sigma) for lam in range(lambda_max + 1) for sigma in (1, -1)]


def concatenate(parts: Iterable[Mapping[Key, Tensor]]) -> dict[Key, Tensor]:
    """Join the channels of containers that describe the same samples."""
    joined: dict[Key, list[Tensor]] = {}
    for part in parts:
        for key, values in part.items():
            joined.setdefault(key, []).append(values)
    return {key: torch.cat(values, dim=-1) if len(values) > 1 else values[0] for key, values in joined.items()}


def total_channels(parts: Iterable[Mapping[Key, int]]) -> dict[Key, int]:
    """Return the shape that `concatenate` gives."""
    total: dict[Key, int] = {}
    for part in parts:
        for key, count in part.items():
            total[key] = total.get(key, 0) + count
    return total


def at_most(channels: Channels, limit: int | None, lambda_max: int | None = None) -> Channels:
    """Return the shape that keeps `limit` channels of each irrep up to `lambda_max`. None keeps all."""
    kept = (irrep for irrep in channels if lambda_max is None or irrep.lam <= lambda_max)
    return {irrep: min(channels[irrep], limit or channels[irrep]) for irrep in kept}


def leading(features: Equivariants, channels: Channels) -> Equivariants:
    """Return the first channels of the irreps that `channels` names."""
    return {irrep: features[irrep][..., :count] for irrep, count in channels.items()}
