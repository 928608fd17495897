"""What the benchmarks share."""

import time
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    against: str
    ours: float
    theirs: float
    target: float
    unit: str = "ms a structure"


def best_seconds(function, repeats=5):
    """Return the shortest of several calls, after one that is not timed."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)
