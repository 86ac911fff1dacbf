"""Run a predictor over a plan: values, standard errors and the estimates' share in them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError, InputTypeError, check_probability, examples
from ..fields.base import Affine, Field
from ..fields.reported import ReportedField, rebased
from ..inputs.table import Rows
from ..linalg.dense import quadratic_rows
from ..parameters import NUGGET, Values
from . import registry
from .base import Predictor, PredictorLike, Task, prior_variance, working_basis
from .conditional import BP
from .means import KP1, TC, Trend, X
from .small_sample import SmallSample
from .variances import central_quantile, nonnegative, upper_tail

Caveat = Callable[[Predictor], str | None]
TARGET_BUDGET = 1e7  # numbers held at once for a batch of targets
_SERVED_BY_WINDOWS = (BP(), TC(), Trend(), X())


@dataclass(frozen=True)
class PlugIn:
    """The estimates as a prediction plugs them in, with their covariance.

    `cov` covers β and then the parameters in `steps`, which gives each its finite-difference step.
    Where `drift` names one of those, β moves with it at that rate, and `cov` concerns the rest of β.
    """

    beta: Array
    theta: Values
    cov: Array
    steps: Values = field(default_factory=dict)
    drift: Mapping[str, Array] = field(default_factory=dict)
    small_sample: SmallSample | None = None

    def direction(self, amounts: Values) -> Array:
        """A vector over the variables of `cov`, with these amounts for some of the parameters in `steps`."""
        return np.r_[np.zeros(len(self.beta)), [amounts.get(name, 0.0) for name in self.steps]]

    def with_unit_coefficient(self) -> "PlugIn":
        """The same with a last element of β that is known to be one."""
        p = len(self.beta)
        cov = np.insert(np.insert(self.cov, p, 0.0, axis=0), p, 0.0, axis=1)
        drift = {name: np.r_[slope, 0.0] for name, slope in self.drift.items()}
        return replace(self, beta=np.r_[self.beta, 1.0], cov=cov, drift=drift)


@dataclass(frozen=True)
class Part:
    """Some targets, and the model that they are predicted under."""

    targets: Array  # positions among the plan's targets
    task: Callable[[Values], Task]
    y: Array  # per unit of the task, less any offset; NaN where unknown
    nodes: Array | None = None  # for a batch of one distribution: the task's nodes among those of the plan's `together`

    def take(self, which: Array) -> "Part":
        """The same model with only some of the targets."""
        return replace(self, targets=self.targets[which], task=lambda theta: self.task(theta).take(which))


@dataclass(frozen=True)
class Plan:
    """What a model makes of a frame of new data.

    Attributes
    ----------
    target
        For each usable row, its position among the distinct targets.
    parts
        Splits the targets up for a predictor that takes new rows jointly, or one at a time.
    why_no_responses
        Why no response can be conditioned on, if none can.
    unplaced
        What keeps the rows from having a place, if they have none. Only the expected value can then be predicted.
    has_default
        False if the rows may have been meant to have a place, so that an expected value must be asked for.
    together
        One part that has all the targets in one distribution. A panel has none, since each period is a field.
    caveats
        Each gives a warning for the predictors that it concerns, and None for the others.
    own
        For each usable row, the fit's unit that it is, or −1. It is None if no row is one.
    bounds
        For each row of the frame, the most that its count can be, or NaN. It is None if no row is censored.
    weights_warning
        What to say of the errors of new observations, if rows lack the case weights that those need.
    has_one_new_unit
        Whether the one target is a unit that joins a graph. It then makes no difference that it joins alone.
    """

    rows: Rows
    target: Array
    parts: Callable[[bool], Iterable[Part]]
    features: frozenset[str]
    offset: Array | float = 0.0
    why_no_responses: str | None = None
    unplaced: InputError | None = None
    has_default: bool = True
    together: Callable[[], Part] | None = None
    caveats: tuple[Caveat, ...] = ()
    own: Array | None = None
    bounds: Array | None = None
    weights_warning: str | None = None
    has_one_new_unit: bool = False

    def noting(self, caveat: Caveat) -> "Plan":
        """The same plan with one more caveat."""
        return replace(self, caveats=(*self.caveats, caveat))

    def parts_for(self, predictor: Predictor) -> Iterable[Part]:
        """The parts as this predictor takes them. A plan without targets has none."""
        needs_whole_graph = predictor.joint and not (self.has_one_new_unit and predictor in _SERVED_BY_WINDOWS)
        return self.parts(needs_whole_graph) if len(self.target) else ()

    def choose(self, predictor: PredictorLike) -> Predictor:
        """The predictor that the argument names, if it has meaning here."""
        default = "TC" if self.why_no_responses else "BP"
        chosen = registry.get(default if predictor is None else predictor)
        if chosen.needs is not None and chosen.needs not in self.features:
            raise InputError(
                f"{chosen.name} has no meaning for this model, which has no {chosen.needs}. "
                f"Use one of {examples(registry.usable(self.features), 40)}, or Conditional(on=...)."
            )
        needs_place = chosen.condset == "XWy" or (predictor is None and not self.has_default)
        if self.unplaced is not None and needs_place:
            raise type(self.unplaced)(
                f"{self.unplaced} For the expected value, which needs no place, pass predictor='TC'."
            )
        if chosen.condset == "XWy" and self.why_no_responses:
            raise InputError(
                f"{chosen.name} conditions on responses, but {self.why_no_responses}, so the fit's responses do not "
                "apply. Pass y_obs= with responses that do, or use predictor='TC'."
            )
        return chosen

    def scatter(self, pieces: list[tuple[Array, Array]]) -> Array:
        """Values per target, spread over the rows of the frame, with NaN for unusable rows."""
        shape = pieces[0][1].shape[1:] if pieces else ()
        per_target = np.empty((self.target.max(initial=-1) + 1, *shape))
        for targets, values in pieces:
            per_target[targets] = values
        out = np.full((len(self.rows.frame), *shape), np.nan)
        out[self.rows.rows] = per_target[self.target]
        return out

    @property
    def offsets(self) -> Array:
        """The offset of each row of the frame, with zero for unusable rows."""
        out = np.zeros(len(self.rows.frame))
        out[self.rows.rows] = self.offset
        return out


@dataclass(frozen=True)
class Forecast:
    """Predictions and their errors, with one value per row of the frame.

    `moments` has three columns: the prediction's bias, the target's variance, and its covariance with the error.
    """

    frame: pd.DataFrame
    predictor: Predictor | None  # None for a fit's own fitted values
    fitted: Array
    se: Array | None
    moments: Array | None = None
    confidence: bool = False
    sample: Array | None = None  # draws × rows, where the distribution is not normal
    df: Array | None = None  # where it is Student's t
    survival: Callable[[Array | float], Array] | None = (
        None  # the chance of exceeding a value, if better than the sample's
    )

    def exceedance(self, threshold: Array | float) -> Array:
        """The probability that each target is greater than the threshold."""
        assert self.se is not None
        if self.survival is not None:
            chance = self.survival(threshold)
        elif self.sample is not None:
            chance = (self.sample > threshold).mean(axis=0)
        else:
            chance = upper_tail(threshold - self.fitted, self.se, self.df)
        return np.where(np.isnan(self.fitted + self.se + threshold), np.nan, chance)

    def limits(self, level: float) -> tuple[Array, Array]:
        """The lower and upper limits of central intervals, from the sample if there is one."""
        check_probability(level)
        if self.sample is None:
            assert self.se is not None
            half_width = central_quantile(level, self.df) * self.se
            return self.fitted - half_width, self.fitted + half_width
        is_counts = np.array_equal(self.sample, np.round(self.sample), equal_nan=True)
        tails = [(1 - level) / 2, (1 + level) / 2]
        is_infinite = np.isinf(self.fitted)  # as the link is where there is no exposure
        sample = np.where(is_infinite, 0.0, self.sample) if is_infinite.any() else self.sample
        limits = np.quantile(sample, tails, axis=0, method="inverted_cdf" if is_counts else "hazen")
        lower, upper = np.where(is_infinite, self.fitted, limits)
        return lower, upper


def mean_predictor(predictor: Predictor) -> Predictor:
    """The predictor of the expected value that goes with `predictor`."""
    if predictor.condset != "XWy":
        return predictor
    return TC() if predictor.joint else KP1()


def spills(predictor: Predictor) -> bool:
    """Whether a predictor of the expected value has the feedback through ρ."""
    return not isinstance(predictor, X | Trend)


def apply(predictor: Predictor, task: Task) -> Affine:
    """The predictor's rule, in the task's basis. A user's own predictor is shown the reported coefficients."""
    is_built_in = type(predictor).rule.__module__.startswith("spreg_tidy.")
    basis = working_basis(task)
    if basis is not None and not is_built_in:
        reported = Task(cast(Field, ReportedField(task.field, basis)), task.targets, task.labels)
        return rebased(apply(predictor, reported), basis.transform)
    rule = predictor.rule(task)
    if not isinstance(rule, Affine):
        raise InputTypeError(
            f"{predictor.name}.rule returned a {type(rule).__name__}. Return task.linear(...) or task.expectation()."
        )
    return rule


def value(rule: Affine, beta: Array, y: Array) -> Array:
    """The rule's predictions from the coefficients and the units' responses."""
    # A field may have more nodes than units, and those are never observed.
    nodes = np.zeros((rule.weights.shape[1], *y.shape[1:]))
    nodes[: len(y)] = np.nan_to_num(y)
    return rule.design @ beta + rule.weights @ nodes


def excluded_nugget(task: Task, theta: Values, nugget: bool) -> Array:
    """The variance to leave out of each target's error: none for a new observation, and the nugget for the signal."""
    excluded = np.full(len(task.targets), 0.0 if nugget else theta.get(NUGGET, 0.0))
    weights = task.field.case_weights
    return excluded if weights is None else excluded / weights[task.targets]


@dataclass(frozen=True)
class _SquaredError:
    """The mean squared error of one predictor, under the options of `forecast`."""

    predictor: Predictor
    plug_in: PlugIn
    confidence: bool
    parameter_uncertainty: bool
    nugget: bool

    @property
    def adjustment(self) -> SmallSample | None:
        """The small-sample adjustment, if it applies."""
        return self.plug_in.small_sample if self.parameter_uncertainty else None

    def with_known_parameters(self, task: Task, rule: Affine, theta: Values) -> Array:
        """The squared error if all the parameters were known. An expected value has only that of any effects."""
        if self.confidence:
            return task.field.mean_variance(task.targets, spills(self.predictor))
        return rule.squared_error(self.plug_in.beta) - task.own_noise - excluded_nugget(task, theta, self.nugget)

    def total(self, part: Part, task: Task, rule: Affine) -> tuple[Array, Array | None]:
        """The squared error of each target, and its degrees of freedom if there is a small-sample adjustment."""
        plug_in = self.plug_in
        variance = self.with_known_parameters(task, rule, plug_in.theta)
        if self.parameter_uncertainty:
            variance += quadratic_rows(gradient(self.predictor, part, rule, plug_in), plug_in.cov)
        df = None
        if self.adjustment is not None:
            rule_for = partial(apply, self.predictor)
            inflation, df = self.adjustment.prediction(
                part.task, rule_for, self.with_known_parameters, plug_in.theta, inflate=not self.confidence
            )
            variance += inflation
        return nonnegative(variance, partial(prior_variance, task)), df


def forecast(
    plan: Plan,
    predictor: PredictorLike,
    plug_in: PlugIn,
    *,
    se: bool = False,
    confidence: bool = False,
    parameter_uncertainty: bool = True,
    nugget: bool = True,
    gls_cov: Array | None = None,
) -> Forecast:
    """Predict a new observation, or with `confidence` its expected value.

    `gls_cov`, the covariance of β given the other parameters, asks for the moments too.
    """
    chosen = plan.choose(predictor)
    if confidence:
        chosen = mean_predictor(chosen)
    if gls_cov is not None and not parameter_uncertainty:
        gls_cov = 0.0 * gls_cov
    squared_error = _SquaredError(chosen, plug_in, confidence, parameter_uncertainty, nugget)

    values = []
    variances = []
    # An empty first piece gives these their shape even if there are no targets.
    moments = [(np.arange(0), np.zeros((0, 3)))]
    degrees_of_freedom = [(np.arange(0), np.zeros(0))]
    for part in plan.parts_for(chosen):
        task = part.task(plug_in.theta)
        rule = apply(chosen, task)
        if gls_cov is not None:
            part_moments = target_moments(task, rule, plug_in.beta, gls_cov)
            part_moments[:, 1:] -= excluded_nugget(task, plug_in.theta, nugget)[:, None]
            moments.append((part.targets, part_moments))
        values.append((part.targets, value(rule, plug_in.beta, part.y)))
        if se:
            variance, df = squared_error.total(part, task, rule)
            variances.append((part.targets, variance))
            if df is not None:
                degrees_of_freedom.append((part.targets, df))

    return Forecast(
        plan.rows.frame,
        chosen,
        fitted=plan.scatter(values) + plan.offsets,
        se=np.sqrt(plan.scatter(variances)) if se else None,
        moments=None if gls_cov is None else plan.scatter(moments),
        confidence=confidence,
        df=plan.scatter(degrees_of_freedom) if se and squared_error.adjustment is not None else None,
    )


def target_moments(task: Task, rule: Affine, beta: Array, cov: Array) -> Array:
    """Targets × 3: the prediction's bias, the target's variance, and its covariance with the error.

    The estimate of β, whose covariance is `cov`, covaries with the target through the responses that the rule uses.
    """
    mean = task.field.mean[task.targets]
    bias = 0 * rule.design if rule.bias is None else rule.bias()
    with_known_beta = rule.variance() if rule.cross is None else rule.cross()
    through_beta = ((rule.design @ cov) * (mean + bias - rule.design)).sum(axis=1)
    noise = task.own_noise
    return np.column_stack([bias @ beta, prior_variance(task) - noise, with_known_beta - through_beta - noise])


def gradient(predictor: Predictor, part: Part, rule: Affine, plug_in: PlugIn) -> Array:
    """The prediction's derivatives: exact in β, by central differences in the other parameters."""
    columns = [rule.design]
    for name, step in plug_in.steps.items():
        ends = []
        for shift in (step, -step):
            task = part.task({**plug_in.theta, name: plug_in.theta[name] + shift})
            beta = plug_in.beta + shift * plug_in.drift.get(name, 0.0)
            ends.append(value(apply(predictor, task), beta, part.y))
        columns.append((ends[0] - ends[1])[:, None] / (2 * step))
    return np.hstack(columns)
