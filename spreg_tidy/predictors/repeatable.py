"""A sequence that is costly to make, and may be too large to keep."""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Repeatable(Generic[Item]):
    """It is kept if it has one or two items. A longer one is made again for each pass, since its items are batches."""

    def __init__(self, make: Callable[[], Iterable[Item]]) -> None:
        self._make = make
        self._kept: list[Item] | None = None

    def __iter__(self) -> Iterator[Item]:
        if self._kept is not None:
            yield from self._kept
            return
        kept: list[Item] | None = []
        for item in self._make():
            kept = [*kept, item] if kept is not None and len(kept) < 2 else None
            yield item
        self._kept = kept
