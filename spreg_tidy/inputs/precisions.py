"""How precise each row is: its case weight, and the known variance of its sampling error."""

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array, Scope
from ..errors import DataWarning, count, examples, warn
from .frames import refuse_rows
from .table import Rows, Table

CASE_WEIGHTS = "case_weights"
KNOWN_VARIANCE = "known_variance"


def declare(table: Table, key: str, values: ArrayLike | None, scope: Scope) -> None:
    """Either number may be blank in a row that has no response."""
    table.add_numbers(key, values, scope, key, may_be_blank=True)


def check_observed_rows(table: Table) -> None:
    """Refuse an observed row that lacks one of these numbers, or any row in which it is impossible."""
    advice = "Fill it in, or make the response of those rows NaN, which keeps them in the model to be predicted"
    for key in (CASE_WEIGHTS, KNOWN_VARIANCE):
        is_blank = np.isnan(table.numbers(key, table.units)) & table.observed
        refuse_rows(table.index, is_blank, f"There is a response but no value for {key}=", advice)
    case_weights(table, table.units)
    known_variance(table, table.units)
    is_blank = np.isnan(table.numbers(CASE_WEIGHTS, table.units))
    if is_blank.any():
        warn(
            f"{count(is_blank.sum(), 'row')} without a response ({examples(table.index[is_blank])}) have no case "
            f"weight either, and take the median one, {typical_weight(table):.3g}. It enters their predictions and, "
            "where errors spread over links, the fit. Give their own weights if you know them.",
            DataWarning,
        )


def _given(table: Table, key: str, rows: Rows, own: Array | None, default: float) -> Array:
    """The rows' values, with NaN for blanks. A blank row that is the fit's unit `own` has that unit's value."""
    values = table.numbers(key, rows, default)
    if own is None:
        return values
    return np.where(np.isnan(values) & (own >= 0), table.numbers(key, table.units, default)[own], values)


def typical_weight(table: Table) -> float:
    return float(np.nanmedian(table.numbers(CASE_WEIGHTS, table.units, 1.0)))


def case_weights(table: Table, rows: Rows, own: Array | None = None, of_new_rows: float = 1.0) -> Array:
    """Each row's weight. A unit of the fit that has none takes the typical one, which scales with the others."""
    weights = _given(table, CASE_WEIGHTS, rows, own, 1.0)
    if np.isnan(weights).any():
        weights = np.where(
            np.isnan(weights), np.where(_is_own(table, rows, own), typical_weight(table), of_new_rows), weights
        )
    advice = "A row's variance is divided by its weight. For a row not to count, make its response and its weight NaN"
    refuse_rows(rows.index, weights <= 0, "case_weights= is 0 or less", advice)
    return weights


def _is_own(table: Table, rows: Rows, own: Array | None) -> Array:
    return np.full(len(rows.rows), rows.frame is table.data) if own is None else own >= 0


def known_variance(table: Table, rows: Rows, own: Array | None = None) -> Array:
    """Each row's sampling variance: NaN where it is blank, and zero in a model that has none."""
    variances = _given(table, KNOWN_VARIANCE, rows, own, 0.0)
    advice = "Pass the square of the standard error. Surveys often use negative numbers as codes: make those rows NaN"
    refuse_rows(rows.index, variances < 0, "known_variance= is negative", advice)
    return variances


def require_known_variance(rows: Rows, is_lacking: Array) -> None:
    """Refuse rows that `y_obs=` gives a response, but that have no variance for it."""
    advice = "Give newdata the column of known_variance= too"
    refuse_rows(rows.index, is_lacking, "y_obs= gives a response that has no known variance", advice)


def weights_warning(table: Table, rows: Rows, own: Array | None) -> str | None:
    """What to say if rows get the weight 1 for lack of another, and that is unlike the weights of the data."""
    if CASE_WEIGHTS not in table.declared:
        return None
    is_lacking = np.isnan(table.numbers(CASE_WEIGHTS, rows)) & ~_is_own(table, rows, own)
    typical = typical_weight(table)
    if not is_lacking.any() or 0.5 <= typical <= 2:
        return None
    return (
        f"There is no case weight for {count(is_lacking.sum(), 'row')} ({examples(rows.index[is_lacking])}), so they "
        f"get 1, whereas a typical row of the data has {typical:.3g}. Their errors can then be far off, and so can the "
        "predictions themselves on a graph or after a back-transform. Give them a weight in the column "
        f"{examples(table.number_columns(CASE_WEIGHTS))}."
    )
