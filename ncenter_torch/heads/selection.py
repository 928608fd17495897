"""Choosing a few samples from many."""

from typing import Any

import torch
from torch import Tensor


class Reservoir:
    """A uniform random sample of at most `size` rows from a stream. Each row spans several tensors."""

    def __init__(self, size: int, generator: torch.Generator) -> None:
        self.size, self.generator = size, generator
        self.tickets: list[Tensor] = []
        self.parts: list[dict[Any, Tensor]] = []
        self.threshold = 1.0

    def add(self, rows: dict[Any, Tensor]) -> None:
        tickets = torch.rand(len(next(iter(rows.values()))), generator=self.generator, dtype=torch.float64)
        drawn = tickets < self.threshold
        self.tickets.append(tickets[drawn])
        self.parts.append({key: values[drawn] for key, values in rows.items()})
        if sum(map(len, self.tickets)) > 1.5 * self.size:
            self.samples()
            self.threshold = float(self.tickets[0][-1])

    def samples(self) -> dict[Any, Tensor]:
        """Return the rows with the lowest tickets, in random order."""
        tickets, order = (part[: self.size] for part in torch.cat(self.tickets).sort())
        kept = {key: torch.cat([part[key] for part in self.parts])[order] for key in self.parts[0]}
        self.tickets, self.parts = [tickets], [kept]
        return kept


def farthest_points(points: Tensor, count: int) -> list[int]:
    """Return `count` rows of (sample, channel): the first, then always the one farthest from those chosen."""
    if len(points) <= count:
        return list(range(len(points)))
    distances = torch.cdist(points, points)
    chosen, nearest = [0], distances[0].clone()
    while len(chosen) < count:
        nearest[chosen[-1]] = -1
        chosen.append(int(nearest.argmax()))
        nearest = torch.minimum(nearest, distances[chosen[-1]])
    return chosen
