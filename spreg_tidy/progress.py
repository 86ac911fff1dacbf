"""Progress bars that appear only when the work turns out to be long."""

import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

T = TypeVar("T")
DELAY = 3.0  # seconds of silence before a bar appears


def track(items: Iterable[T], label: str, total: int | None = None, show: bool = True) -> Iterator[T]:
    """Yield the items, with a bar on stderr once they have taken `DELAY` seconds."""
    if total is None and isinstance(items, Sized):
        total = len(items)
    start, bar = time.monotonic(), None
    try:
        for done, item in enumerate(items, 1):
            yield item
            if bar is not None:
                bar.update()
            elif show and done != total and time.monotonic() - start >= DELAY:
                from tqdm.auto import tqdm

                bar = tqdm(total=total, initial=done, desc=label, leave=False)
    finally:
        if bar is not None:
            bar.close()
