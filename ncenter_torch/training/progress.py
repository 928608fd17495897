"""Progress bars, shown on a terminal only."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import rich.progress
from rich.console import Console

from ncenter_torch.training import ranks

Item = TypeVar("Item")


def track(items: Sequence[Item], description: str) -> Iterable[Item]:
    console = Console(stderr=True)
    if not console.is_terminal or ranks.own():
        return items
    return rich.progress.track(items, description, console=console, transient=True)
