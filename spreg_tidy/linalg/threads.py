"""Run compiled kernels on every core."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ..progress import track

T = TypeVar("T")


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
