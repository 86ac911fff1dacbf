"""Progress bars that appear only when the work turns out to be long."""

import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
DELAY = 3.0  # seconds of silence before a bar appears


_SHOWN = ContextVar("shown", default=True)


@contextmanager
def silenced() -> Iterator[None]:
    """No bars for work inside other work that has one."""
    token = _SHOWN.set(False)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def track(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield the items, with a bar on stderr once they have taken `DELAY` seconds."""
    if total is None and isinstance(items, Sized):
        total = len(items)
    start, bar = time.monotonic(), None
    try:
        for done, item in enumerate(items, 1):
            yield item
            if bar is not None:
                bar.update()
            elif _SHOWN.get() and done != total and time.monotonic() - start >= DELAY:
                from tqdm.auto import tqdm

                bar = tqdm(total=total, initial=done, desc=label, leave=False)
    finally:
        if bar is not None:
            bar.close()
