"""The errors and warnings that spreg_tidy raises, and helpers that word them."""

import importlib
import inspect
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import ModuleType
from typing import cast

import numpy as np

from ._typing import Seed


class SpregTidyError(Exception):
    """Base class of every error that spreg_tidy raises on purpose."""


class InputError(SpregTidyError, ValueError):
    """An argument has the right type but cannot be used."""


class InputTypeError(SpregTidyError, TypeError):
    """An argument has the wrong type."""


class SingularError(InputError):
    """A covariance or precision matrix is not positive definite."""


class NoPlaceError(InputError):
    """New rows lack what tells where they lie: geometry, coordinates, links or groups."""


class AmbiguousRowsError(NoPlaceError):
    """New rows may be units of the fit, or other units that bear the same labels."""


class NotAvailableError(InputError, AttributeError):
    """This kind of fit has no such member. `hasattr` answers False."""


class TooLargeError(InputError, MemoryError):
    """A job needs more memory than this process may have."""


class NeedsTrustError(InputError):
    """A file asks for more than `load` does without `trusted=True`."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


class SpregTidyWarning(UserWarning):
    """Base class of every warning that spreg_tidy gives."""


class DataWarning(SpregTidyWarning):
    """Rows or columns were left out, or need a look."""


class IslandWarning(DataWarning):
    """Some units have no neighbours."""


class BoundaryWarning(SpregTidyWarning):
    """An estimate lies on the edge of its valid range."""


class ConvergenceWarning(SpregTidyWarning):
    """An optimiser or sampler did not converge."""


def warn(message: str, category: type[Warning] = SpregTidyWarning) -> None:
    """Warn, pointing at the first line outside this package."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append(message)
        return
    root = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(root):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Collect this package's warnings in a list, and do not give them.

    It concerns the calling thread alone. Python's `warnings.catch_warnings` would change the whole process, and for
    good if two threads overlapped in it.
    """
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn_unused(argument: str, reason: str) -> None:
    """Say that an argument was passed in vain."""
    warn(f"{argument} has no effect here: {reason}.")


def examples(values: Iterable[object], most: int = 5) -> str:
    """The first few values, quoted as Python would write them."""
    head = [_as_python(value) for value in islice(values, most + 1)]
    shown = [repr(value) for value in head[:most]]
    if len(head) > most:
        shown.append("...")
    return ", ".join(shown)


def _as_python(value: object) -> object:
    """A numpy scalar as Python's own, whose repr does not name its type."""
    return cast(np.generic, value).item() if hasattr(value, "dtype") else value


def count(number: int, noun: str) -> str:
    """A number with its noun, as in '1 row' or '2,500 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option that is not among its choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        shown = repr(value) if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"
        raise InputError(f"{name}={shown} is not an option here. Use one of {examples(choices, 30)}.")


def check_probability(level: float, name: str = "level") -> None:
    """Refuse a probability outside (0, 1)."""
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"{name}={level!r} is not a probability. Pass a number between 0 and 1, as in 0.95.")


def check_level(level: float, name: str = "level") -> None:
    """Check a user's `level` or `alpha`, and warn if one seems to have been taken for the other."""
    check_probability(level, name)
    if name == "level":
        coverage = level
        seems_swapped = level <= 0.1
    else:
        coverage = 1 - level
        seems_swapped = level >= 0.9
    if seems_swapped:
        advice = f"For a {1 - coverage:.0%} one, pass {name}={1 - level:g}."
        warn(f"{name}={level:g} gives a {coverage:.0%} interval. {advice}")


def check_flag(name: str, value: object, advice: str) -> None:
    """Warn if a switch was given something that may have been meant as a value."""
    if isinstance(value, str) or (isinstance(value, int | float) and value not in (0, 1)):
        warn(f"{name}={value!r} was read as {bool(value)}, since it is only a switch. {advice}")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or cast(int, value) < least:
        raise InputError(f"{name}={value!r} cannot be used. Pass a whole number, {least} or more.")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'This needs {module}, which is not installed. In your copy of spreg_tidy, run: pip install ".[{extra}]"'
        ) from error


def generator(seed: Seed) -> np.random.Generator:
    """The source of randomness for a `seed=` argument."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed={seed!r} is not a seed. Pass a whole number, 0 or more, or a numpy Generator."
        ) from None
