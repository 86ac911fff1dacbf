"""Share jobs among joblib's workers."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from .progress import track

T = TypeVar("T")


def run_jobs(
    work: Callable[..., T],
    arguments: Iterable[tuple],
    n_jobs: int | None,
    label: str | None = None,
    total: int | None = None,
) -> list[T]:
    """Call `work(*one)` for each of `arguments`, and keep their order. With a `label`, long work shows progress."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    # Results come one by one, for the progress bar, from the backends that can give them so.
    can_stream = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = Parallel(n_jobs, return_as="generator" if can_stream else "list")
    with _filters_restored():
        results: Iterable[T] = parallel(delayed(work)(*one) for one in arguments)
        return list(results if label is None else track(results, label, total))


def _filters_restored() -> AbstractContextManager[object]:
    """Undo what workers that are threads do to the process's warning filters.

    pandas and others switch warnings off for a moment by swapping the list of filters. When two threads overlap in
    that, one of them puts the wrong list back. Restoring it is such a swap too, so only the main thread does it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    is_safe_already = getattr(sys.flags, "context_aware_warnings", False)
    return warnings.catch_warnings() if is_main and not is_safe_already else nullcontext()
