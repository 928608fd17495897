"""What the benchmarks share."""

import time
from typing import NamedTuple

from torch.utils._python_dispatch import TorchDispatchMode


class Kernels(TorchDispatchMode):
    """Counts the operations that would launch a kernel on a GPU: all but views."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        return function(*args, **kwargs or {})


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
