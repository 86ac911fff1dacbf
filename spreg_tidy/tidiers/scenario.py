"""`scenario`: how the expected response changes when the covariates do."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Sparse
from ..errors import DataWarning, InputError, check_choice, check_level, count, examples, warn
from ..families import Family
from ..inputs import frames
from ..linalg.dense import quadratic_rows
from ..linalg.resolvent import Resolvent
from ..linalg.sparse import identity, keep_entries
from ..predictors.draws import posterior_in_blocks
from ..predictors.engine import Forecast, Plan, apply, gradient, value
from ..predictors.means import TC
from ..predictors.variances import central_quantile, nonnegative
from . import groups, predictive
from .aggregate import By
from .augment import beside
from .changed_rows import with_changes
from .fieller import Ratio
from .protocol import Fit, HasFit, fit_of
from .wording import wording_of


def scenario(
    res: HasFit,
    changed: pd.DataFrame,
    baseline: pd.DataFrame | None = None,
    *,
    by: By = None,
    scale: str = "link",
    level: float = 0.95,
    w: object = None,
) -> pd.DataFrame:
    """Tell how the expected response would change if the covariates did.

    The expected response is that of the predictor TC, in which spatial and random effects are zero. The result is a
    causal effect only if the model is a causal one.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    changed
        The baseline with other covariates. It may leave out the rows and the columns that stay as they are.
    baseline
        The rows before the change. By default they are the data.
    by
        Give the total of each group in place of each row: a column, a list of columns, a label for each row of the
        baseline, or a GeoDataFrame of regions.
    scale
        For a generalised model: `"link"`, or `"response"` for the change in the expected count.
    level
        The coverage of the intervals, such as 0.95.
    w
        Weights that link a baseline of new units, or that cover another region.

    Returns
    -------
    DataFrame
        Every row of the baseline, or every group, with `.change, .se, .lower, .upper`. The change is the sum of
        `.direct`, which comes from each row's own covariates, and `.spillover`, which comes from other rows'.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> out = st.scenario(res, df[:5].assign(INC=df["INC"] + 5), by=df.index < 5)
    >>> out[["group", ".change", ".direct", ".spillover"]].round(1).values.tolist()
    [[False, -5.8, 0.0, -5.8], [True, -40.7, -27.9, -12.8]]
    """
    fit = fit_of(res)
    check_choice("scale", scale, ("link", "response"))
    check_level(level)
    predictive.warn_of_logged_response(fit, scale, "For a natural logarithm, np.expm1(.change) is the relative change")
    before = _on_one_graph(fit.plan(baseline, w))
    after_frame = with_changes(fit, before.rows.frame, frames.as_frame(changed, "changed"), baseline is None)
    after = _on_one_graph(fit.plan(after_frame, w))
    _check_change(fit, before, after)
    predictive.choose(before, TC())
    predictive.warn_of_learned_mean(fit)

    if by is None:
        grouped = groups.Grouped(before.rows.frame, identity(len(after_frame)))
    else:
        grouped = groups.grouped(fit, before.rows, by)
    members = _usable_members(grouped, before, by is not None)
    if scale == "link":  # a row that has no exposure on either side still has a change in its rate
        has_none = np.isinf(before.offset) & np.isinf(after.offset)
        before, after = (replace(plan, offset=np.where(has_none, 0.0, plan.offset)) for plan in (before, after))
    sides = [_Side(plan, fit.family_for(plan) if scale == "response" else None) for plan in (before, after)]
    change = (
        _by_delta_method(fit, sides, members, level) if fit.posterior is None else _by_draws(fit, sides, members, level)
    )
    direct = change.estimate
    if fit.form.lag or len(fit.form.lagged):
        # At a posterior's mean the parts would not quite add up to the mean change, so the spillover is what is left.
        direct = members @ _direct(fit, sides)
    columns = {
        ".change": change.estimate,
        ".se": change.se,
        ".lower": change.lower,
        ".upper": change.upper,
        ".direct": direct,
        ".spillover": change.estimate - direct,
    }
    has_rows = np.diff(members.indptr) > 0
    columns = {name: np.where(has_rows, one, np.nan) for name, one in columns.items()}
    return beside(fit, grouped.frame, columns, False, replace(wording_of(fit, scale), level=level))


def _on_one_graph(plan: Plan) -> Plan:
    """A prediction keeps the fit's units on the fit's graph. But a change in new units must reach them too."""
    together = plan.together
    is_mixed = plan.own is not None and (plan.own < 0).any() and (plan.own >= 0).any()
    if together is None or not is_mixed or "links" not in plan.features:
        return plan
    return replace(plan, parts=lambda joint: [together()])


def _check_change(fit: Fit, before: Plan, after: Plan) -> None:
    """Refuse a change that makes a row unusable, and warn of one that the model cannot see."""
    table = fit.table
    if not np.array_equal(before.rows.rows, after.rows.rows):
        labels = before.rows.frame.index[np.setxor1d(before.rows.rows, after.rows.rows)]
        raise InputError(
            f"{count(len(labels), 'row')} ({examples(labels)}) lack a covariate before the change or after it, but not "
            "both. Fill in those values, or leave those rows out of changed."
        )
    differing = [
        key
        for key in dict.fromkeys(["offset", *table.declared])
        if not np.array_equal(table.numbers(key, before.rows), table.numbers(key, after.rows), equal_nan=True)
    ]
    if any(key.startswith("cov's") or "|" in key for key in differing):
        warn(
            "The change concerns a column of the covariance, such as a slope that varies or is random, and the result "
            "has only the mean slope. Each row's own is in coefficients() or random_effects()."
        )
    elif not differing and np.array_equal(before.rows.x, after.rows.x):
        where = "" if table.set_aside is None else " after the first period, which only supplies the lags"
        warn(
            f"changed has the same covariates as the baseline{where}, so nothing changes. Check its columns.",
            DataWarning,
        )


def _usable_members(grouped: groups.Grouped, plan: Plan, warns: bool) -> Sparse:
    is_usable = np.isin(np.arange(len(plan.rows.frame)), plan.rows.rows)
    lost = np.unique(grouped.members.indices[~is_usable[grouped.members.indices]])
    if warns and len(lost):
        warn(
            f"The totals leave out {count(len(lost), 'row')} ({examples(plan.rows.frame.index[lost])}) for lack of a "
            "covariate or a place.",
            DataWarning,
        )
    return keep_entries(grouped.members, is_usable[grouped.members.indices])


@dataclass(frozen=True)
class _Side:
    """The rows before the change or after it. With a `family`, their values are on the scale of the response."""

    plan: Plan
    family: Family | None

    def on_scale(self, link: Array) -> Array:
        return link if self.family is None else self.family.mean(link)

    def link(self, fit: Fit) -> tuple[Array, Array]:
        """Each row's expected value on the scale of the link, and its derivatives in the estimates."""
        plug_in = fit.plug_in
        pieces = [(np.arange(0), np.zeros((0, 1 + len(plug_in.cov))))]
        for part in self.plan.parts_for(TC()):
            rule = apply(TC(), part.task(plug_in.theta))
            columns = [value(rule, plug_in.beta, part.y), gradient(TC(), part, rule, plug_in)]
            pieces.append((part.targets, np.column_stack(columns)))
        by_row = self.plan.scatter(pieces)
        return by_row[:, 0] + self.plan.offsets, by_row[:, 1:]


class _Change(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


def _by_delta_method(fit: Fit, sides: list[_Side], members: Sparse, level: float) -> _Change:
    """The limits are Fieller's if ρ was estimated, as those of the impacts are."""
    plug_in = fit.plug_in
    values = []
    gradients = []
    for side in sides:
        link, slopes = side.link(fit)
        values.append(side.on_scale(link))
        gradients.append(slopes if side.family is None else side.family.slope(link)[:, None] * slopes)
    estimate = members @ (values[1] - values[0])
    slopes = members @ (gradients[1] - gradients[0])
    se = np.sqrt(nonnegative(quadratic_rows(slopes, plug_in.cov), lambda: slopes**2 @ np.diag(plug_in.cov)))
    df = fit.degrees_of_freedom(slopes)
    if "rho" in plug_in.steps:
        growth = plug_in.direction({"rho": 1 / (fit.largest_rho - plug_in.theta["rho"])})
        limits = Ratio.of(estimate, se, slopes, plug_in.cov, growth).limits(level, df)
    else:
        limits = estimate + np.outer([-1, 1], central_quantile(level, df) * se)
    return _Change(estimate, se, *np.where(se == 0, estimate, limits))


def _by_draws(fit: Fit, sides: list[_Side], members: Sparse, level: float) -> _Change:
    assert fit.posterior is not None
    size = fit.posterior.summary_size
    parameters = fit.posterior.groups(size)
    sample = np.zeros((size, members.shape[0]))
    for sign, side in zip((-1, 1), sides, strict=True):
        for block, link in posterior_in_blocks(side.plan, TC(), parameters, np.random.default_rng(0), None):
            sample[block] += sign * (members @ side.on_scale(link).T).T
    estimate = sample.mean(axis=0)
    limits = Forecast(sides[0].plan.rows.frame, None, estimate, None, sample=sample).limits(level)
    return _Change(estimate, sample.std(axis=0), *limits)


def _direct(fit: Fit, sides: list[_Side]) -> Array:
    """What each row's change would be if no other row's covariates changed. It includes the feedback through ρ."""
    before, after = sides
    form = fit.form
    plan = before.plan
    rows = plan.rows.rows
    moved = after.plan.rows.x - plan.rows.x
    coefficients = fit.params.to_numpy()
    own = np.zeros(len(plan.rows.frame))
    own[rows] = moved[:, form.plain] @ coefficients[: len(form.plain)]
    offsets = [fit.table.numbers("offset", side.plan.rows) for side in sides]
    own[rows] += np.subtract(offsets[1], offsets[0], out=np.zeros(len(rows)), where=offsets[1] != offsets[0])
    if form.lag:
        lagged = moved[:, form.lagged] @ coefficients[len(form.plain) :][: len(form.lagged)]
        own[rows] += _feedback(fit, plan)[rows] * (fit.plug_in.theta["rho"] * own[rows] + lagged)
    if before.family is None:
        return own
    link = before.link(fit)[0]
    return after.on_scale(link + own) - before.on_scale(link)


def _feedback(fit: Fit, plan: Plan) -> Array:
    """Each row's diagonal entry of W(I − ρW)⁻¹."""
    pieces = []
    for part in plan.parts_for(TC()):
        task = part.task(fit.plug_in.theta)
        pieces.append((part.targets, Resolvent(task.process.w).multiplier_diagonal(task.process.rho, task.targets)))
    return plan.scatter(pieces)
