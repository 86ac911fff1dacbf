"""Run compiled kernels on every core."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ..progress import track

T = TypeVar("T")


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_chunks(work: Callable[[int, int], T], n: int, label: str, size: int = 4096) -> list[T]:
    """`work(start, stop)` over 0 … n on every core, or on `NUMBA_NUM_THREADS` of them.

    The chunks do not depend on the number of cores, so neither does any sum of their results.
    `work` must release the GIL.
    """
    starts = range(0, n, size)
    if len(starts) == 1:
        return [work(0, n)]
    pool = ThreadPoolExecutor(int(os.environ.get("NUMBA_NUM_THREADS", _usable_cores())))
    try:
        results = pool.map(lambda start: work(start, min(start + size, n)), starts)
        return list(track(results, label, len(starts)))
    finally:
        pool.shutdown(cancel_futures=True)  # an interrupt waits only for the chunks under way
