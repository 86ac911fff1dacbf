"""Hold BLAS to one thread where its blocks are small, and give its threads back afterwards.

numpy, scipy and cvxopt each bring a BLAS whose idle threads spin. On small blocks they slow each other down, by ten
times or more when the machine is busy.

OpenBLAS has one limit for the whole process, so the threads that want it share one hold: the first to arrive sets the
limit, and the last to leave restores it. Where a library's limit belongs to each thread, as under OpenMP, every
thread sets and restores its own.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController


class _SharedLimit:
    """A limit of one thread on some libraries, which lasts as long as anybody holds it."""

    def __init__(self, libraries: list[LibController]) -> None:
        self._libraries = libraries
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self._originals: dict[LibController, int] = {}

    def hold(self, holder: object) -> None:
        with self._lock:
            self._holders.add(holder)
            if len(self._holders) > 1:
                return
            for library in self._libraries:
                threads = library.get_num_threads()
                if threads is not None and threads > 1:
                    self._originals[library] = threads
                    _set_threads(library, 1)

    def release(self, holder: object) -> None:
        """Give up a hold. This may be called again, or after a `hold` that was interrupted."""
        with self._lock:
            self._holders.discard(holder)
            if self._holders or not self._originals:
                return
            for library, threads in self._originals.items():
                if library.get_num_threads() == 1:  # otherwise the user has set another limit since
                    _set_threads(library, threads)
            self._originals.clear()


def _set_threads(library: LibController, threads: int) -> None:
    """Set the limit without becoming its owner.

    From version 3.8, threadpoolctl gives OpenBLAS's limit to the first thread that sets it, and ignores the others.
    A hold that went through that rule would lock out the user's own limits, or be ignored in a worker thread.
    """
    getattr(library, "_real_set_num_threads", library.set_num_threads)(threads)


@cache
def _controller() -> ThreadpoolController:
    import cvxopt.cholmod  # noqa: F401  (each BLAS must be loaded before it can be found)
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


def _is_per_thread(library: LibController) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


_limits: dict[str, _SharedLimit] = {}
_this_thread = threading.local()


def _current_limits() -> tuple[_SharedLimit, _SharedLimit]:
    """The limit on the libraries that the process shares, and that on the calling thread's own."""
    if not hasattr(_this_thread, "limits"):
        libraries = _controller().lib_controllers
        shared = _SharedLimit([library for library in libraries if not _is_per_thread(library)])
        own = _SharedLimit([library for library in libraries if _is_per_thread(library)])
        _this_thread.limits = (_limits.setdefault("process", shared), own)
    return _this_thread.limits


@contextmanager
def one_thread(small: bool = True) -> Iterator[None]:
    """Run a block with BLAS on one thread, if its matrices are `small`."""
    limits = _current_limits() if small else ()
    holder = object()

    def release() -> None:
        for limit in limits:
            limit.release(holder)

    try:
        for limit in limits:
            limit.hold(holder)
        yield
    finally:
        try:
            release()
        except KeyboardInterrupt:
            release()
            raise
