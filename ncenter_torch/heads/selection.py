"""Choosing a few samples from many."""

from typing import Any

import torch
from torch import Tensor


class Reservoir:
    """Keeps the `size` rows of a stream that have the lowest tickets. Each row spans several tensors."""

    def __init__(self, size: int) -> None:
        self.size, self.threshold = size, float("inf")
        self.tickets: list[Tensor] = []
        self.parts: list[dict[Any, Tensor]] = []

    def add(self, tickets: Tensor, rows: dict[Any, Tensor]) -> None:
        drawn = tickets < self.threshold
        self.tickets.append(tickets[drawn])
        self.parts.append({key: values[drawn] for key, values in rows.items()})
        if sum(map(len, self.tickets)) > 1.5 * self.size:
            self.threshold = float(self.samples()[0][-1])

    def samples(self) -> tuple[Tensor, dict[Any, Tensor]]:
        """Return the lowest tickets in rising order, and their rows."""
        tickets, order = (part[: self.size] for part in torch.cat(self.tickets).sort())
        kept = {key: torch.cat([part[key] for part in self.parts])[order] for key in self.parts[0]}
        self.tickets, self.parts = [tickets], [kept]
        return tickets, kept


def farthest_points(points: Tensor, count: int) -> list[int]:
    """Return `count` rows of (sample, channel): the first, then always the one farthest from those chosen."""
    if len(points) <= count:
        return list(range(len(points)))
    distances = torch.cdist(points, points).cpu()
    chosen, nearest = [0], distances[0].clone()
    while len(chosen) < count:
        nearest[chosen[-1]] = -1
        chosen.append(int(nearest.argmax()))
        nearest = torch.minimum(nearest, distances[chosen[-1]])
    return chosen
