"""Loops that alternate between PySCF's integrals and NumPy's BLAS, on as many threads as PySCF may use.

PySCF, NumPy and SciPy each have threads of their own, which spin for a while after a call. A loop of short calls to
several of them is therefore slower on two cores than on one. Here each thread takes whole steps of the loop instead.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from threading import Lock
from typing import Any, TypeVar

from pyscf import lib
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

MAX_THREADS = 32
"""More would mostly wait for the interpreter's lock, and each one holds matrices of its own."""

_LIMITING = Lock()


def thread_count() -> int:
    return min(lib.num_threads(), MAX_THREADS)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Give the BLAS of NumPy and SciPy one thread, and afterwards the caller's number again.

    The limit holds for the whole process, and only the thread that set it can lift it. So later comers leave it alone.
    """
    if thread_count() == 1 or not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _LIMITING.release()


@contextmanager
def threaded_map() -> Iterator[Map]:
    """Yield a `map` that works on several items at a time. Its results keep their order, so sums are reproducible."""
    if (count := thread_count()) == 1:
        yield map
        return
    with serial_blas(), ThreadPoolExecutor(count, initializer=lib.num_threads, initargs=(1,)) as pool:
        yield partial(_map_ahead, pool, 2 * count)


def _map_ahead(
    pool: ThreadPoolExecutor, ahead: int, work: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """Unlike the pool's own `map`, this holds only a few items and results at a time."""
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(pool.submit(work, item))
        if len(pending) == ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
