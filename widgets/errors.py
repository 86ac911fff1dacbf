"""The explorer's error, and how errors and warnings become messages on the screen."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import traitlets

from spreg_tidy import SpregTidyError


class ExplorerError(SpregTidyError, traitlets.TraitError, ValueError):
    """The explorer was given something that it cannot show."""


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep the block's warnings from the notebook. Once it has ended, the list has the text of those for users."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    texts = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    messages.extend(dict.fromkeys(texts))


def tell(message: str) -> None:
    """Put a warning on the page that is being built."""
    warnings.warn(message, UserWarning, stacklevel=2)
