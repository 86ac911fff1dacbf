"""`cross_validate`: hide responses, fit again, and predict them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Seed
from ..errors import InputError, check_count, count, examples, quietly, warn
from ..inputs.logarithm import Logarithm, read_logarithm, written_logarithm
from ..jobs import run_jobs
from ..linalg.blas import one_thread
from ..predictors import Predictor, lognormal
from ..predictors.engine import Forecast, Plan
from ..progress import silenced
from ..tidiers.augment import beside
from ..tidiers.predictive import observe, predict
from ..tidiers.protocol import Fitted, fitted
from .folds import Fold, folds_unless_closed_form
from .result import CrossValidation

DRAWS, SIZE = "draws", 1000


@dataclass
class _Outcome:
    """One fold: columns for each predictor, or why there are none."""

    columns: list[dict[str, Array]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failure: str | None = None


def cross_validate(
    res: Any,
    folds: Any = "loo",
    predictor: Any = None,
    refit: bool | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    *,
    groups: Any = None,
    back_transform: bool | None = None,
) -> CrossValidation:
    """Predict each observed row without its fold's responses. Held-out areas stay in the graph.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    folds
        `"loo"`, a number of random folds, a label per row (or a column of them), `SpatialBlocks`, `Buffered`, or a
        scikit-learn splitter.
    predictor
        What to condition on: a name such as `"KP2"`, a conditioning set (`"X"`, `"XW"` or `"XWy"`) or a `Predictor`.
        The default, BP, uses every observed response.
    refit
        True estimates everything again in each fold. False keeps the spatial and covariance parameters and estimates
        only β again, which for `"loo"` has a closed form. The default is False for `"loo"` and True otherwise.
    seed
        For random folds. The same seed gives the same result, whatever `n_jobs` is.
    n_jobs
        How many folds joblib runs at once; −1 for every core.
    groups
        For a splitter that needs them.
    back_transform
        Also predict a logged response on its original scale. The default does so if the formula takes the logarithm.

    Returns
    -------
    CrossValidation
        The held-out predictions, with their scores in `summary()` and their plots in `plot()`.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> cv = st.cross_validate(res, folds=5, seed=0)
    >>> cv.summary()["rmse"].round(1).item()
    11.4
    """
    fit = fitted(res)
    split = folds_unless_closed_form(fit, folds, groups, refit, seed)
    return run(fit, split, [predictor], refit, n_jobs, back_transform)[0]


def run(
    fit: Fitted,
    folds: list[Fold] | None,
    predictors: Sequence[Any],
    refit: bool | None,
    n_jobs: int | None,
    back_transform: bool | None,
) -> list[CrossValidation]:
    """One result per predictor, from one fit per fold. Without folds, leave-one-out in closed form."""
    table = fit._table
    units = np.flatnonzero(table.observed)
    chosen = [fit._own_plan(units[:0]).choose(predictor) for predictor in predictors]
    logarithm = _logarithm(fit, back_transform)
    if folds is None:
        rows, labels = np.arange(len(units)), np.arange(len(units))
        columns = [
            _columns(fit, fit._own_plan(units), fit._leave_one_out(p, logarithm is not None), logarithm) for p in chosen
        ]
        problems = [
            (k, "failed", "this row alone decides a coefficient") for k in rows[np.isnan(columns[0][".fitted"])]
        ]
    else:
        if n_jobs is not None:
            check_count("n_jobs", abs(n_jobs) if isinstance(n_jobs, int) else n_jobs)
        if refit is None:
            refit = any(len(fold.test) > 1 for fold in folds)
        jobs = ((fit, units[fold.hidden], units[fold.test], chosen, refit, logarithm) for fold in folds)
        outcomes = run_jobs(_one_fold, jobs, n_jobs, "Cross-validating", len(folds))
        done = [outcome for outcome in outcomes if outcome.failure is None]
        if not done:
            raise InputError(f"Every fold failed. The first said: {outcomes[0].failure}")
        rows = np.concatenate([fold.test for fold in folds])
        labels = pd.Series([fold.label for fold in folds]).repeat([len(fold.test) for fold in folds]).to_numpy()
        pairs = list(zip(folds, outcomes, strict=True))
        columns = [
            {
                name: np.concatenate(
                    [
                        o.columns[k][name] if o.columns else np.full((len(f.test), *like.shape[1:]), np.nan)
                        for f, o in pairs
                    ]
                )
                for name, like in done[0].columns[k].items()
            }
            for k in range(len(chosen))
        ]
        problems = [(fold.label, "failed", outcome.failure) for fold, outcome in pairs if outcome.failure]
        problems += [(fold.label, "warned", note) for fold, outcome in pairs for note in outcome.notes]

    report = pd.DataFrame(problems, columns=["fold", "outcome", "message"])
    for outcome, group in report.groupby("outcome"):
        which = group["fold"].unique()
        fate = "Their rows are NaN and unscored" if outcome == "failed" else "Their rows are scored"
        warn(
            f"{count(len(which), 'fold')} {outcome} ({examples(which)}). {fate}; see .problems. "
            f"First: {group['message'].iloc[0]}"
        )
    order = np.argsort(rows, kind="stable")
    y, frame = table.y[units[rows]], table.data.iloc[table.rows[units[rows[order]]]]
    results = []
    for predictor, found in zip(chosen, columns, strict=True):
        draws = found.pop(DRAWS, None)
        found |= {
            ".fold": labels,
            ".observed": y,
            ".resid": y - (found[".fitted"] if draws is None else draws.mean(axis=1)),
        }
        predictions = beside(fit, frame, {name: values[order] for name, values in found.items()}, False)
        predictions.attrs["predictor"] = predictor.name
        results.append(CrossValidation(predictions, report, logarithm, None if draws is None else draws[order].T))
    return results


def _logarithm(fit: Fitted, back_transform: bool | None) -> Logarithm | None:
    """The transformation to undo, if any."""
    if fit._observation(fit._own_plan(np.arange(0))) is not None:
        if back_transform:
            raise InputError("back_transform is for a logged Gaussian response. Counts are scored as counts anyway.")
        return None
    if back_transform is None:
        return written_logarithm(fit._table)
    return read_logarithm(fit._table) if back_transform else None


def _columns(fit: Fitted, plan: Plan, result: Forecast, logarithm: Logarithm | None) -> dict[str, Array]:
    """With `DRAWS`, rows × draws of the response, where the prediction is not a normal distribution."""
    assert result.se is not None
    columns = {".fitted": result.fitted, ".se_fit": result.se}
    if logarithm is not None:
        columns |= lognormal.back_transform(result, logarithm, None)
    family, rng = fit._observation(plan), np.random.default_rng(0)
    if family is not None or result.sample is not None:
        sample = result.fitted + result.se * rng.standard_normal((SIZE, 1)) if result.sample is None else result.sample
        sample = sample[np.arange(SIZE) * len(sample) // SIZE]
        columns[DRAWS] = (sample if family is None else observe(family, sample, rng)).T
    return columns


def _one_fold(
    fit: Fitted, hidden: Array, test: Array, chosen: list[Predictor], refit: bool, logarithm: Logarithm | None
) -> _Outcome:
    outcome = _Outcome()
    # One BLAS thread, as in joblib's workers, so that n_jobs changes no digit.
    with quietly() as messages, silenced(), one_thread():
        try:
            blind = fit._without(hidden, refit)
            plan = blind._own_plan(test)
            for predictor in chosen:
                result = predict(blind, plan, predictor, se=True, moments=logarithm is not None)
                outcome.columns.append(_columns(blind, plan, result, logarithm))
        except Exception as error:  # whatever went wrong, the other folds still count
            outcome.columns = []
            outcome.failure = f"{type(error).__name__}: {error}"
    outcome.notes = list(dict.fromkeys(messages))
    return outcome
