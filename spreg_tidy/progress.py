"""Progress bars that appear only when the work turns out to be long."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

T = TypeVar("T")
DELAY = 3.0  # seconds of silence before a bar appears
LINE_INTERVAL = 30.0  # seconds between lines in a log, whatever work they concern
_last_line = -LINE_INTERVAL

_SHOWN = ContextVar("shown", default=True)


@contextmanager
def silenced() -> Iterator[None]:
    """Show no bars inside this block, which is part of other work that has one."""
    token = _SHOWN.set(False)
    try:
        yield
    finally:
        _SHOWN.reset(token)


class _Display(Protocol):
    """What shows progress: tqdm's bar, or `_Lines`."""

    def update(self) -> object: ...

    def close(self) -> None: ...


class _Lines:
    """Progress for a log file, which cannot redraw a bar: a plain line now and then."""

    def __init__(self, label: str, done: int, total: int | None) -> None:
        self._label = label
        self._done = done
        self._total = total

    def update(self) -> None:
        global _last_line
        self._done += 1
        if time.monotonic() - _last_line >= LINE_INTERVAL:
            _last_line = time.monotonic()
            whole = "" if self._total is None else f" of {self._total:,}"
            print(f"{self._label}: {self._done:,}{whole}", file=sys.stderr, flush=True)

    def close(self) -> None:
        """There is nothing to erase."""


def _can_redraw() -> bool:
    """Whether stderr is a terminal or a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo", "pyodide"))
    return in_notebook or bool(getattr(sys.stderr, "isatty", lambda: False)())


def _display(label: str, done: int, total: int | None) -> _Display:
    if not _can_redraw():
        return _Lines(label, done, total)
    from tqdm.auto import tqdm

    return tqdm(total=total, initial=done, desc=label, leave=False)


def track(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield the items, and show their progress on stderr once they have taken `DELAY` seconds."""
    if total is None and isinstance(items, Sized):
        total = len(items)
    start = time.monotonic()
    display = None
    try:
        for done, item in enumerate(items, 1):
            yield item
            if display is not None:
                display.update()
            elif _SHOWN.get() and done != total and time.monotonic() - start >= DELAY:
                display = _display(label, done, total)
    finally:
        if display is not None:
            display.close()
