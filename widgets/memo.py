"""A small cache that also remembers warnings, so that a view says the same each time that it is shown."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .errors import collected_warnings, tell

T = TypeVar("T")


class Memo:
    """It keeps the `size` values that were used last."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._kept: dict[Hashable, tuple[Any, list[str]]] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The value for this key, which is computed unless it was kept."""
        if key in self._kept:
            value, messages = self._kept.pop(key)
        else:
            with collected_warnings() as messages:
                value = compute()
        self._kept[key] = (value, messages)
        if len(self._kept) > self._size:
            del self._kept[next(iter(self._kept))]
        for message in messages:
            tell(message)
        return value
