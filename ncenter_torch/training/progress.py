"""Progress bars, shown on a terminal only."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import rich.progress
from rich.console import Console

Item = TypeVar("Item")


def track(items: Sequence[Item], description: str) -> Iterable[Item]:
    console = Console(stderr=True)
    if not console.is_terminal:
        return items
    return rich.progress.track(items, description, console=console, transient=True)
