"""`validate_predictions`: scores for any probabilistic predictions."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Array, Seed
from ..errors import (
    DataWarning,
    InputError,
    check_choice,
    check_count,
    check_level,
    count,
    examples,
    generator,
    warn,
    warn_unused,
)
from ..inputs import frames
from ..progress import track
from .forecasts import Draws, Normal, Predictive
from .robust import qn

SCORES = {"crps": "crps", "log": "log_score", "interval": "interval_score", "coverage": "coverage"}


def validate_predictions(
    y: ArrayLike,
    pred: ArrayLike,
    se: ArrayLike | None = None,
    statistic: str = "crps",
    ncutoff: int | None = None,
    *,
    level: float = 0.95,
    seed: Seed = 0,
) -> float | pd.Series | pd.DataFrame:
    """Score predictions against what was observed. Rows that lack a prediction are left out, with a warning.

    Parameters
    ----------
    y
        The observations.
    pred, se
        Means and standard errors of normal predictions. Or, without `se`, an array of draws × rows.
    statistic
        - `"crps"`, `"log"`, `"interval"`: a mean score, lower being better. `"coverage"`: a share.
        - `"pit"`: the probability integral transforms, as a Series.
        - `"st"`: a Series of `me, mede, rmse, made, qne, msse, medsse`.
        - `"mc"`, `"bs"`: one table, `y, ghat, fbar, bs`, of the observed and mean predicted
          distribution functions and the Brier score.
    ncutoff
        The most rows in that table; 500 by default.
    level
        For `"interval"` and `"coverage"`.
    seed
        Breaks ties in the PIT of draws.

    Returns
    -------
    float, Series or DataFrame
        As `statistic` says.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> st.validate_predictions([1.0, 5.0], [1.2, 2.0], [1.0, 1.0], "coverage")
    0.5
    """
    check_choice("statistic", statistic, (*SCORES, "pit", "st", "mc", "bs"))
    check_level(level)
    if ncutoff is not None and statistic not in ("mc", "bs"):
        warn_unused("ncutoff=", "it concerns the statistics 'mc' and 'bs'")
    if level != 0.95 and statistic not in ("interval", "coverage"):
        warn_unused("level=", "it concerns the statistics 'interval' and 'coverage'")
    values, predictive, index = _read(y, pred, se)
    if statistic == "pit":
        return pd.Series(predictive.pit(values, generator(seed)), index, name="pit")
    if statistic == "st":
        return pd.Series(error_statistics(values, predictive))
    if statistic in ("mc", "bs"):
        return curves(values, predictive, ncutoff)
    return float(row_scores(values, predictive, level)[SCORES[statistic]].mean())


def _as_arrays(given: dict[str, ArrayLike]) -> dict[str, Array]:
    """`y`, `pred` and any `se` as numbers, with one value, or one column of draws, for each observation."""
    arrays = {name: frames.numbers(value, name) for name, value in given.items()}
    has_draws = "se" not in arrays
    if not has_draws and arrays["se"].ndim == 0:
        arrays["se"] = np.full(arrays["pred"].shape, arrays["se"])
    shapes = ", ".join(f"{name} {value.shape}" for name, value in arrays.items())
    if has_draws and (arrays["pred"].ndim != 2 or len(arrays["pred"]) < 2):
        raise InputError(f"Without se, pred must be draws × rows, but the shapes are {shapes}. Pass se, or draws.")
    for name, value in arrays.items():
        ndim = 2 if has_draws and name == "pred" else 1
        if value.ndim != ndim or value.shape[-1] != arrays["y"].size:
            raise InputError(f"The lengths differ: {shapes}. Pass one value of each for every observation.")
    return arrays


def _aligned(given: dict[str, ArrayLike]) -> tuple[dict[str, Array], pd.Index]:
    """The arguments as arrays, with every Series in the order of the first, and the labels of their rows."""
    arrays = _as_arrays(given)
    labels = {name: value.index for name, value in given.items() if isinstance(value, pd.Series)}
    index = next(iter(labels.values()), pd.RangeIndex(arrays["y"].size))
    for name, own in labels.items():
        if not own.equals(index):
            if not (own.is_unique and index.is_unique and index.isin(own).all()):
                raise InputError(f"{name} has other labels than the rest. Index them alike, or pass plain arrays.")
            arrays[name] = arrays[name][own.get_indexer(index)]
    return arrays, index


def _read(y: ArrayLike, pred: ArrayLike, se: ArrayLike | None) -> tuple[Array, Predictive, pd.Index]:
    """The observations, the predictive distributions and the labels of the rows that can be scored."""
    given = {"y": y, "pred": pred}
    if se is not None:
        given["se"] = se
    arrays, index = _aligned(given)
    if se is not None and (negative := arrays["se"] < 0).any():
        raise InputError(
            f"se is negative in {count(negative.sum(), 'row')} ({examples(index[negative])}). "
            "A standard error is 0 or more: check that the arguments are in the order y, pred, se."
        )
    complete = ~np.isnan(np.vstack(list(arrays.values()))).any(axis=0)
    if not complete.any():
        raise InputError("No row has both an observation and a prediction, so there is nothing to score.")
    failed = ~complete & ~np.isnan(arrays["y"])
    if failed.any():
        warn(
            f"The score leaves out {count(failed.sum(), 'observed row')} without a prediction "
            f"({examples(index[failed])}). Compare it only with scores for the same rows.",
            DataWarning,
        )
    kept = {name: value[..., complete] for name, value in arrays.items()}
    predictive = Draws(kept["pred"]) if se is None else Normal(kept["pred"], kept["se"])
    return kept["y"], predictive, index[complete]


def error_statistics(y: Array, predictive: Predictive) -> dict[str, float]:
    """The location and the spread of the errors, plain and robust, and the size of the squared standardised errors."""
    error = y - predictive.mean
    squares = predictive.z(y) ** 2
    return {
        "me": error.mean(),
        "mede": float(np.median(error)),
        "rmse": np.sqrt(np.mean(error**2)),
        "made": 1.4826 * float(np.median(np.abs(error))),
        "qne": qn(error),
        "msse": squares.mean(),
        "medsse": float(np.median(squares)),
    }


def row_scores(y: Array, predictive: Predictive, level: float) -> dict[str, Array]:
    """Each row's value of every score in `SCORES`."""
    lower, upper = predictive.limits(level)
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return {
        "crps": predictive.crps(y),
        "log_score": predictive.log_score(y),
        "interval_score": upper - lower + 2 / (1 - level) * miss,
        "coverage": (miss == 0).astype(float),
    }


def curves(y: Array, predictive: Predictive, ncutoff: int | None) -> pd.DataFrame:
    """The observed and the mean predicted distribution functions, and the Brier score, at up to `ncutoff` values."""
    if ncutoff is None:
        ncutoff = 500
    check_count("ncutoff", ncutoff, 2)
    distinct = np.unique(y)
    size = min(len(distinct), ncutoff)
    thresholds = distinct[np.arange(size) * (len(distinct) - 1) // max(size - 1, 1)]
    rows = []
    for threshold in track(thresholds, "Scoring"):
        below = y <= threshold
        probability = predictive.cdf(threshold)
        rows.append((threshold, below.mean(), probability.mean(), np.mean((probability - below) ** 2)))
    return pd.DataFrame(rows, columns=["y", "ghat", "fbar", "bs"])
