"""`cross_validate`: hide responses, fit again, and predict them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from .._typing import Array, Seed
from ..errors import InputError, check_count, count, examples, quietly, warn
from ..families import Family
from ..inputs.logarithm import Logarithm, read_logarithm, written_logarithm
from ..inputs.precisions import known_variance
from ..jobs import run_jobs
from ..linalg.blas import one_thread
from ..predictors import Predictor, lognormal
from ..predictors.base import PredictorLike
from ..predictors.engine import Forecast, Plan
from ..progress import silenced
from ..tidiers.augment import beside
from ..tidiers.predictive import observe, predict, resized
from ..tidiers.protocol import Fit, HasFit, fit_of
from ..tidiers.tables import model_name
from ..tidiers.wording import wording_of
from .card import Validated
from .folds import Fold, FoldsLike, folds_unless_closed_form
from .loo import warn_of_censored_rows
from .result import CrossValidation, HeldOut

DRAWS = "draws"  # the key, among the columns, of rows × draws of the response
LOG_SCORES = "log scores"  # the key of the exact log scores, where draws would estimate them poorly
DRAW_COUNT = 1000


@dataclass
class _Outcome:
    """One fold: columns for each predictor, or why there are none."""

    columns: list[dict[str, Array]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failure: str | None = None


@dataclass(frozen=True)
class _Pooled:
    """All the folds, one after another.

    Attributes
    ----------
    rows, folds
        The position of each tested row among the observed rows, and the label of its fold.
    columns
        For each predictor, its columns for those rows.
    problems
        The fold, the outcome and the message of each failure and warning.
    """

    rows: Array
    folds: Array
    columns: list[dict[str, Array]]
    problems: list[tuple[Hashable, str, str]]


def cross_validate(
    res: HasFit,
    folds: FoldsLike = "loo",
    predictor: PredictorLike = None,
    refit: bool | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    *,
    groups: Hashable | ArrayLike | None = None,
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
        Either way, a `learner=` learns again without the responses that it is to predict.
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
    fit = fit_of(res)
    split = folds_unless_closed_form(fit, folds, groups, refit, seed)
    (held_out,), problems = run(fit, split, [predictor], refit, n_jobs, back_transform)
    return CrossValidation(held_out, problems, model_name(res))


def run(
    fit: Fit,
    folds: list[Fold] | None,
    predictors: Sequence[PredictorLike],
    refit: bool | None,
    n_jobs: int | None,
    back_transform: bool | None,
) -> tuple[list[HeldOut], pd.DataFrame]:
    """Each predictor's predictions, from one fit per fold, and the table of the folds' problems.

    Without folds, it leaves one out in closed form.
    """
    units = np.flatnonzero(fit.table.observed)
    chosen = [fit.own_plan(units[:0]).choose(predictor) for predictor in predictors]
    logarithm = _logarithm(fit, back_transform)
    if folds is None:
        pooled = _closed_form(fit, units, chosen, logarithm)
    else:
        if n_jobs is not None:
            check_count("n_jobs", abs(n_jobs) if isinstance(n_jobs, int) else n_jobs)
        if refit is None:
            refit = any(len(fold.test) > 1 for fold in folds)
        jobs = ((fit, units[fold.hidden], units[fold.test], chosen, refit, logarithm) for fold in folds)
        pooled = _pool(folds, run_jobs(_one_fold, jobs, n_jobs, "Cross-validating", len(folds)))
    problems = pd.DataFrame(pooled.problems, columns=["fold", "outcome", "message"])
    _warn_of_problems(problems)
    warn_of_censored_rows(fit)
    return _in_data_order(fit, units, pooled, chosen, logarithm, folds is not None and bool(refit)), problems


def _closed_form(fit: Fit, units: Array, predictors: list[Predictor], logarithm: Logarithm | None) -> _Pooled:
    """Leave out each of the observed `units` in turn, without refitting."""
    columns = []
    for predictor in predictors:
        plan = fit.own_plan(units)
        result = fit.leave_one_out(predictor, logarithm is not None)
        columns.append(_columns(fit, plan, result, logarithm))
    rows = np.arange(len(units))
    failed = rows[np.isnan(columns[0][".fitted"])]
    return _Pooled(rows, rows, columns, [(row, "failed", "this row alone decides a coefficient") for row in failed])


def _pool(folds: list[Fold], outcomes: list[_Outcome]) -> _Pooled:
    """Join the folds' columns, with NaN for the rows of those that failed."""
    succeeded = [outcome for outcome in outcomes if outcome.failure is None]
    if not succeeded:
        raise InputError(
            f"Every fold failed. More folds would leave more data in each. The first said: {outcomes[0].failure}"
        )
    pairs = list(zip(folds, outcomes, strict=True))

    def joined(predictor: int, name: str) -> Array:
        row_shape = succeeded[0].columns[predictor][name].shape[1:]
        pieces = []
        for fold, outcome in pairs:
            if outcome.failure is None:
                pieces.append(outcome.columns[predictor][name])
            else:
                pieces.append(np.full((len(fold.test), *row_shape), np.nan))
        return np.concatenate(pieces)

    rows = np.concatenate([fold.test for fold in folds])
    labels = pd.Series([fold.label for fold in folds]).repeat([len(fold.test) for fold in folds]).to_numpy()
    columns = [{name: joined(k, name) for name in names} for k, names in enumerate(succeeded[0].columns)]
    problems = [(fold.label, "failed", outcome.failure) for fold, outcome in pairs if outcome.failure]
    problems += [(fold.label, "warned", note) for fold, outcome in pairs for note in outcome.notes]
    return _Pooled(rows, labels, columns, problems)


def _warn_of_problems(problems: pd.DataFrame) -> None:
    """Give one warning for all the folds that failed, and one for all that warned."""
    for outcome, group in problems.groupby("outcome"):
        folds = group["fold"].unique()
        consequence = "Their rows are NaN and unscored" if outcome == "failed" else "Their rows are scored"
        warn(
            f"{count(len(folds), 'fold')} {outcome} ({examples(folds)}). {consequence}; see .problems. "
            f"First: {group['message'].iloc[0]}"
        )


def _in_data_order(
    fit: Fit, units: Array, pooled: _Pooled, predictors: list[Predictor], logarithm: Logarithm | None, is_refitted: bool
) -> list[HeldOut]:
    """Put each predictor's columns beside the tested rows of the data, in the data's order."""
    table = fit.table
    tested = units[pooled.rows]
    order = np.argsort(pooled.rows, kind="stable")
    y = table.y[tested]
    data = table.data.iloc[table.rows[tested[order]]]
    wording = replace(wording_of(fit, "link", logarithm is not None), residual="Held-out error")
    validated = Validated(
        formula=table.formula,
        response=wording.response,
        original=wording.original,
        is_normal=fit.family is None,
        is_discrete=fit.family is not None and fit.family.is_discrete,
        is_refitted=is_refitted,
    )
    results = []
    for predictor, columns in zip(predictors, pooled.columns, strict=True):
        draws = columns.pop(DRAWS, None)
        log_scores = columns.pop(LOG_SCORES, None)
        predicted = columns[".fitted"] if draws is None else draws.mean(axis=1)
        columns |= {".fold": pooled.folds, ".observed": y, ".resid": y - predicted}
        frame = beside(fit, data, {name: values[order] for name, values in columns.items()}, False, wording)
        frame.attrs["predictor"] = predictor.name
        results.append(
            HeldOut(
                frame,
                validated,
                logarithm,
                None if draws is None else draws[order].T,
                None if log_scores is None else log_scores[order],
            )
        )
    return results


def _logarithm(fit: Fit, back_transform: bool | None) -> Logarithm | None:
    """The transformation to undo, if any."""
    if fit.family_for(fit.own_plan(np.arange(0))) is not None:
        if back_transform:
            raise InputError("back_transform is for a logged Gaussian response. This one is scored on its own scale.")
        return None
    if back_transform is None:
        return written_logarithm(fit.table)
    return read_logarithm(fit.table) if back_transform else None


def _of_the_response(fit: Fit, plan: Plan, result: Forecast) -> Forecast:
    """A prediction is of a row's true value, and is scored against a response that has any sampling error too."""
    noise = known_variance(fit.table, plan.rows)
    if not noise.any():
        return result
    assert result.se is not None
    sample = result.sample
    if sample is not None:
        sample = sample + np.sqrt(noise) * np.random.default_rng(1).standard_normal(sample.shape)
    moments = None if result.moments is None else result.moments + np.outer(noise, [0, 1, 1])
    return replace(result, se=np.sqrt(result.se**2 + noise), sample=sample, moments=moments)


def _log_scores(family: Family, y: Array, link: Forecast) -> Array:
    """Minus the logarithm of each response's density, averaged over a normal distribution of its link."""
    assert link.se is not None
    nodes = np.linspace(-8, 8, 801)[:, None]
    log_weights = -(nodes**2) / 2
    densities = family.log_density(y, link.fitted + link.se * nodes)
    return logsumexp(log_weights) - logsumexp(densities + log_weights, axis=0)


def _columns(fit: Fit, plan: Plan, result: Forecast, logarithm: Logarithm | None) -> dict[str, Array]:
    """A forecast's columns, with `DRAWS` among them where the predictive distribution is not normal."""
    result = _of_the_response(fit, plan, result)
    assert result.se is not None
    columns = {".fitted": result.fitted, ".se_fit": result.se}
    if logarithm is not None:
        columns |= lognormal.back_transform(result, logarithm, None)
    family = fit.family_for(plan)
    if family is None and result.sample is None:
        return columns
    rng = np.random.default_rng(0)
    sample = result.sample
    if sample is None:
        sample = result.fitted + result.se * rng.standard_normal((DRAW_COUNT, 1))
    sample = resized(sample, DRAW_COUNT)
    if family is not None:
        sample = observe(family, sample, rng)
    if family is not None and not family.is_discrete:
        columns[LOG_SCORES] = _log_scores(family, fit.table.response(plan.rows.frame, "the data"), result)
    columns[DRAWS] = sample.T
    return columns


def _one_fold(
    fit: Fit, hidden: Array, test: Array, chosen: list[Predictor], refit: bool, logarithm: Logarithm | None
) -> _Outcome:
    """Fit without the `hidden` responses and predict the `test` units, collecting any warnings and errors."""
    outcome = _Outcome()
    # One BLAS thread, as in joblib's workers, so that n_jobs changes no digit.
    with quietly() as messages, silenced(), one_thread():
        try:
            training_fit = fit.without(hidden, refit)
            plan = training_fit.own_plan(test)
            for predictor in chosen:
                result = predict(training_fit, plan, predictor, se=True, moments=logarithm is not None)
                outcome.columns.append(_columns(training_fit, plan, result, logarithm))
        except Exception as error:  # whatever went wrong, the other folds still count
            outcome.columns = []
            outcome.failure = f"{type(error).__name__}: {error}"
    outcome.notes = list(dict.fromkeys(messages))
    return outcome
