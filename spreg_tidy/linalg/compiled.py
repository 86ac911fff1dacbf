"""Compile kernels with numba, and cache them on disk wherever that is possible."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache

FAST_ARITHMETIC = {"reassoc", "contract", "arcp", "nsz"}  # as `fastmath=`: it lets sums vectorise, and keeps NaN
_UNUSABLE = (OSError, EOFError, pickle.UnpicklingError)


class _OptionalCache(FunctionCache):
    """A cache that does without its files when the disk is full, or when they are cut short or cannot be read."""

    def load_overload(self, signature: object, context: object) -> object:
        with suppress(*_UNUSABLE):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: object, result: object) -> None:
        with suppress(*_UNUSABLE):
            super().save_overload(signature, result)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator like `numba.njit(nogil=True, cache=True, **options)`, which needs no writable folder."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        kernel = njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # numba found no folder that it may write to
            kernel._cache = _OptionalCache(function)  # noqa: SLF001  (numba has no public way to choose a cache)
        return kernel

    return decorate
