"""Threads: our own for compiled kernels, and BLAS's held to one where its blocks are small.

numpy, scipy and cvxopt each bring a BLAS whose idle threads spin. On small blocks they slow each
other down, by ten times or more when the machine is busy.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from ..progress import track

T = TypeVar("T")
_LOCK = threading.Lock()
_holders: list[Any] = []  # one entry per open `one_thread`; the first knows how to undo the limit


@cache
def _controller() -> Any:
    import cvxopt.cholmod  # noqa: F401  (each BLAS must be loaded before it can be found)
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread(small: bool = True) -> Iterator[None]:
    if not small:
        yield
        return
    with _LOCK:
        _holders.append(None if _holders else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            if (limit := _holders.pop()) is not None:
                limit.restore_original_limits()


def in_chunks(work: Callable[[int, int], T], n: int, label: str, size: int = 4096) -> list[T]:
    """`work(start, stop)` over 0 … n on every core, or on `NUMBA_NUM_THREADS` of them.

    The chunks do not depend on the number of cores, so neither does any sum of their results.
    `work` must release the GIL.
    """
    starts = range(0, n, size)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(int(os.environ.get("NUMBA_NUM_THREADS", cores)))
    try:
        return list(track(pool.map(lambda start: work(start, min(start + size, n)), starts), label, len(starts)))
    finally:
        pool.shutdown(cancel_futures=True)  # an interrupt waits only for the chunks under way
