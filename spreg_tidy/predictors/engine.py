"""Run a predictor over a plan: values, standard errors and the estimates' share in them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError, InputTypeError, check_probability, examples
from ..fields.base import Affine, Field, JointField
from ..fields.reported import ReportedField, rebased
from ..inputs.table import Rows
from ..linalg.dense import quadratic_rows
from . import registry
from .base import Predictor, Task
from .means import KP1, TC
from .small_sample import SmallSample
from .variances import central_quantile, nonnegative

Theta = Mapping[str, float]
Caveat = Callable[[Predictor], str | None]
TARGET_BUDGET = 1e7  # numbers held at once for a batch of targets


@dataclass(frozen=True)
class Estimates:
    """Parameter values and their covariance.

    `cov` covers β and then the parameters in `steps`, which gives each its finite-difference step.
    Where `drift` names one of those, β moves with it at that rate, and `cov` concerns the rest of β.
    """

    beta: Array
    theta: Theta
    cov: Array
    steps: Theta = field(default_factory=dict)
    drift: Mapping[str, Array] = field(default_factory=dict)
    small_sample: SmallSample | None = None


@dataclass(frozen=True)
class Part:
    """Some targets, and the model that they are predicted under."""

    targets: Array  # positions among the plan's targets
    task: Callable[[Theta], Task]
    y: Array  # per unit of the task, less any offset; NaN where unknown
    nodes: Array | None = None  # the task's nodes among those of the plan's `whole` field


@dataclass(frozen=True)
class Plan:
    """What a model makes of a frame of new data.

    Attributes
    ----------
    target
        For each usable row, its position among the distinct targets.
    parts
        Splits the targets up for a predictor that takes new rows jointly, or one at a time.
    blind
        Why no response can be conditioned on, if none can.
    unplaced
        What keeps the rows from having a place, if they have none. Only the expected value can then be predicted.
    has_default
        False if the rows may have been meant to have a place, so that an expected value must be asked for.
    whole
        The field over all the parts' nodes, where the parts are only batches of one distribution.
    caveats
        Each gives a warning for the predictors that it concerns, and None for the others.
    """

    rows: Rows
    target: Array
    parts: Callable[[bool], Iterable[Part]]
    features: frozenset[str]
    offset: Array | float = 0.0
    blind: str | None = None
    unplaced: InputError | None = None
    has_default: bool = True
    whole: Callable[[Theta], JointField] | None = None
    caveats: tuple[Caveat, ...] = ()

    def noting(self, caveat: Caveat) -> "Plan":
        return replace(self, caveats=(*self.caveats, caveat))

    def choose(self, predictor: Any) -> Predictor:
        """The predictor that the argument names, if it has meaning here."""
        chosen = registry.get(("TC" if self.blind else "BP") if predictor is None else predictor)
        if chosen.needs is not None and chosen.needs not in self.features:
            raise InputError(
                f"{chosen.name} has no meaning for this model, which has no {chosen.needs}. "
                f"Use one of {examples(registry.usable(self.features), 40)}, or Conditional(on=...)."
            )
        if self.unplaced is not None and (chosen.condset == "XWy" or (predictor is None and not self.has_default)):
            raise type(self.unplaced)(
                f"{self.unplaced} For the expected value, which needs no place, pass predictor='TC'."
            )
        if chosen.condset == "XWy" and self.blind:
            raise InputError(
                f"{chosen.name} conditions on responses, but {self.blind}, so the fit's responses do not apply. "
                "Pass y_obs= with responses that do, or use predictor='TC'."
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
        out = np.zeros(len(self.rows.frame))
        out[self.rows.rows] = self.offset
        return out


@dataclass(frozen=True)
class Forecast:
    """One value per row of the frame.

    `moments` has three columns: the prediction's bias, the target's variance, and its covariance with the error.
    """

    frame: pd.DataFrame
    predictor: Any
    fitted: Array
    se: Array | None
    moments: Array | None = None
    confidence: bool = False
    sample: Array | None = None  # draws × rows, where the distribution is not normal
    df: Array | None = None  # where it is Student's t

    def limits(self, level: float) -> tuple[Array, Array]:
        check_probability(level)
        if self.sample is None:
            assert self.se is not None
            reach = central_quantile(level, self.df) * self.se
            return self.fitted - reach, self.fitted + reach
        whole = np.array_equal(self.sample, np.round(self.sample), equal_nan=True)
        lower, upper = np.quantile(
            self.sample, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf" if whole else "hazen"
        )
        return lower, upper


def mean_predictor(predictor: Predictor) -> Predictor:
    """The predictor of the expected value that goes with `predictor`."""
    return predictor if predictor.condset != "XWy" else TC() if predictor.joint else KP1()


def apply(predictor: Predictor, task: Task) -> Affine:
    """The predictor's rule, in the task's basis."""
    is_built_in = type(predictor).rule.__module__.startswith("spreg_tidy.")
    if task._basis is not None and not is_built_in:
        reported = replace(task, field=cast(Field, ReportedField(task.field, task._basis)), _basis=None)
        return rebased(apply(predictor, reported), task._basis.transform)
    rule = predictor.rule(task)
    if not isinstance(rule, Affine):
        raise InputTypeError(
            f"{predictor.name}.rule returned a {type(rule).__name__}. Return task.linear(...) or task.expectation()."
        )
    return rule


def value(rule: Affine, beta: Array, y: Array) -> Array:
    """A field may have more nodes than units, and those are never observed."""
    nodes = np.zeros((rule.weights.shape[1], *y.shape[1:]))
    nodes[: len(y)] = np.nan_to_num(y)
    return rule.design @ beta + rule.weights @ nodes


def forecast(
    plan: Plan,
    predictor: Any,
    estimates: Estimates,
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
    chosen = mean_predictor(chosen) if confidence else chosen
    values, variances, moments = [], [], [(np.arange(0), np.zeros((0, 3)))]
    freedom = [(np.arange(0), np.zeros(0))]
    adjustment = estimates.small_sample if se and parameter_uncertainty else None

    def known_error(task: Task, rule: Affine, theta: Theta) -> Array:
        """The squared error if all the parameters were known."""
        if confidence:
            return np.zeros(len(task.targets))
        return rule.squared_error(estimates.beta) - task.own_noise - (0.0 if nugget else theta.get("ie", 0.0))

    for part in plan.parts(chosen.joint) if len(plan.target) else ():
        task = part.task(estimates.theta)
        rule = apply(chosen, task)
        if gls_cov is not None:
            found = target_moments(task, rule, estimates.beta, gls_cov * parameter_uncertainty)
            moments.append(
                (part.targets, found - np.array([0, 1, 1]) * (0.0 if nugget else estimates.theta.get("ie", 0.0)))
            )
        values.append((part.targets, value(rule, estimates.beta, part.y)))
        if se:
            variance = known_error(task, rule, estimates.theta)
            if parameter_uncertainty:
                variance += quadratic_rows(gradient(chosen, part, rule, estimates), estimates.cov)
            if adjustment is not None:
                gain, df = adjustment.prediction(
                    part.task, partial(apply, chosen), known_error, estimates.theta, not confidence
                )
                variance += gain
                freedom.append((part.targets, df))
            variances.append((part.targets, nonnegative(variance, task._prior_variance)))
    errors = np.sqrt(plan.scatter(variances)) if se else None
    extra = None if gls_cov is None else plan.scatter(moments)
    result = Forecast(plan.rows.frame, chosen, plan.scatter(values) + plan.offsets, errors, extra, confidence)
    return result if adjustment is None else replace(result, df=plan.scatter(freedom))


def target_moments(task: Task, rule: Affine, beta: Array, cov: Array) -> Array:
    """See `Forecast`. The estimate of β covaries with the target through the responses that the rule uses."""
    mean, bias = task.field.mean[task.targets], 0 * rule.design if rule.bias is None else rule.bias()
    cross = (rule.cross or rule.variance)() - ((rule.design @ cov) * (mean + bias - rule.design)).sum(axis=1)
    return np.column_stack([bias @ beta, task._prior_variance(), cross])


def gradient(predictor: Predictor, part: Part, rule: Affine, estimates: Estimates) -> Array:
    """The prediction's derivatives: exact in β, by central differences in the other parameters."""
    columns = [rule.design]
    for name, step in estimates.steps.items():
        ends = []
        for shift in (step, -step):
            task = part.task({**estimates.theta, name: estimates.theta[name] + shift})
            beta = estimates.beta + shift * estimates.drift.get(name, 0.0)
            ends.append(value(apply(predictor, task), beta, part.y))
        columns.append((ends[0] - ends[1])[:, None] / (2 * step))
    return np.hstack(columns)
