"""`censored=`: the bound on each missing count."""

import numpy as np
import pandas as pd

from ..errors import DataWarning, InputError, warn, warn_unused
from . import frames
from .table import CENSORED, Table

_USAGE = "It is the most that a missing count can be, as in censored=9, or a column with that bound or NaN"


def refuse_flags(given: object) -> None:
    if pd.api.types.infer_dtype(np.ravel(np.asarray(given, object))) == "boolean":
        raise InputError(f"censored= holds True and False. {_USAGE}.")


def check_bounds(table: Table) -> None:
    """Refuse bounds that no count can obey, and catch a flag that was passed for one."""
    declared = table.declared.get(CENSORED)
    if declared is None:
        return
    if declared in table.data.columns:
        refuse_flags(table.data[declared])
    frames.refuse_rows(table.index, table.bounds < 0, "censored= is negative", _USAGE)
    stated = table.numbers(CENSORED, table.units)
    has_both = ~np.isnan(stated + table.y)
    if not table.is_censored.any():
        warn_unused("censored=", "no row that has a bound lacks its response. Make the suppressed counts NaN")
    elif (stated[table.is_censored] == 1).all() and not stated[~table.is_censored].any():
        warn(f"censored= is 1 for the missing counts and 0 for the others, as a flag would be. {_USAGE}.", DataWarning)
    elif has_both.any() and (stated == table.y)[has_both].all():
        warn(
            "Some rows have a response that equals their bound, and they are taken as exact counts. If they are "
            "suppressed, make their response NaN.",
            DataWarning,
        )
