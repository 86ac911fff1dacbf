"""What a model is built from: a formula and a frame, or arrays turned into those."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Array, Scope
from ..errors import InputError
from . import arrow, frames


@dataclass(frozen=True)
class Source:
    """A formula, its data, and the scope in which its other names are looked up."""

    formula: str
    data: pd.DataFrame
    scope: Scope
    names: tuple[str, ...] | None = None  # of the columns of exog, when the model came as arrays
    labelled: bool = True  # False for plain arrays, whose rows have positions only
    format_1: bool = False  # read the input by the rules of file format 1, so that such a fit keeps its numbers
    # In a saved fit, the offset, trials or coordinates that were arrays. Formats 1 and 2 tell that only by name: None.
    array_keys: tuple[str, ...] | None = ()

    @classmethod
    def from_arrays(cls, endog: ArrayLike, exog: ArrayLike | None, scope: Scope) -> "Source":
        """Arrays become a frame and a formula without an added intercept, as in statsmodels."""
        if isinstance(endog, str) or exog is None:
            raise InputError("The constructor takes arrays (endog, exog). For a formula, use .from_formula().")
        if arrow.is_table(exog):  # its columns are x1, x2 and so on, as an array's are
            exog = frames.numbers(arrow.to_pandas(exog, "exog"), "exog")
        y = frames.numbers(endog, "endog")
        x = frames.numbers(exog, "exog")
        if x.ndim == 1:
            x = x[:, None]
        if x.ndim != 2 or y.shape not in ((len(x),), (len(x), 1)):
            raise InputError(f"endog has shape {y.shape} and exog {x.shape}. Pass shapes (n,) and (n, p).")
        indexes = [given.index for given in (endog, exog) if isinstance(given, pd.Series | pd.DataFrame)]
        if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
            raise InputError("endog and exog have different indexes. Align them, as in exog.loc[endog.index].")
        names = [str(name) for name in exog.columns] if isinstance(exog, pd.DataFrame) else _default_names(x)
        frames.refuse_duplicates(pd.Index(names), "exog's header", "Rename the columns.")
        response = str(getattr(endog, "name", None) or "y")
        if response in names:
            response += "_"
        data = pd.DataFrame(x, columns=names, index=indexes[0] if indexes else None)
        data.insert(0, response, y.ravel())
        text = f"Q({response!r}) ~ 0" + "".join(f" + Q({name!r})" for name in names)
        return cls(text, data, scope, tuple(names), labelled=bool(indexes))


def _default_names(x: Array) -> list[str]:
    """Name the first column of ones const, and the others x1, x2 and so on."""
    names = [f"x{number}" for number in range(1, x.shape[1] + 1)]
    constant = np.flatnonzero((x == 1).all(axis=0))
    if len(constant):
        names.pop()
        names.insert(constant[0], "const")
    return names
