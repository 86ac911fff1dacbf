"""Impacts: summaries of ∂μ/∂x = (I − ρW)⁻¹(βI + γW), where β and γ are each unit's slopes in x and in its lag.

An impact is linear in the coefficients, with multipliers that depend on ρ. Standard errors come from the delta method,
or from the posterior's draws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import examples, warn
from ..estimates import Estimates
from ..fields.base import Lazy
from ..fields.form import ModelForm
from ..inputs import changes
from ..inputs.table import Table
from ..linalg.dense import quadratic_rows, triangle
from ..linalg.resolvent import Resolvent
from ..predictors.posterior import Posterior
from ..predictors.variances import nonnegative, upper_tail
from ..tidiers.fieller import Ratio
from ..tidiers.tables import quantile_table, wald_table
from .multipliers import UnitMultipliers, average_multipliers, interpolation

EFFECTS = ("direct", "indirect", "total")


@dataclass(frozen=True)
class ImpactInputs:
    """What impacts need of a fit.

    Attributes
    ----------
    entity_rows
        For each row of W, the table's units that it stands for: several in a panel.
    degrees_of_freedom
        For combinations of the working coefficients; it gives None where the normal distribution serves.
    horizon
        For a dynamic panel, `"short"` or `"long"`. The long run is the static model at ρ* = (ρ + η)/(1 − τ), with its
        coefficients divided by 1 − τ.
    """

    form: ModelForm
    resolvent: Resolvent
    table: Table
    entity_rows: Array
    estimates: Estimates
    posterior: Posterior | None
    degrees_of_freedom: Callable[[Array], Array | None]
    horizon: str | None = None

    @property
    def names(self) -> list[str]:
        """The parameters beside β on which the impacts depend."""
        return ["rho", "tau", "eta"] if self.horizon == "long" else ["rho"]

    @property
    def has_uncertain_rho(self) -> bool:
        return any(name in self.estimates.covered for name in self.names)

    @property
    def scale(self) -> float:
        """What the coefficients are multiplied by."""
        return 1 / (1 - self.estimates.theta["tau"]) if self.horizon == "long" else 1.0

    @property
    def rho(self) -> float:
        theta = self.estimates.theta
        return (theta["rho"] + theta["eta"]) * self.scale if self.horizon == "long" else theta.get("rho", 0.0)

    @property
    def slopes(self) -> tuple[Array, Array]:
        """The derivatives of `rho` and of the logarithm of `scale` in the parameters of `names`."""
        if self.horizon != "long":
            return np.ones(1), np.zeros(1)
        return self.scale * np.array([1.0, self.rho, 1.0]), self.scale * np.array([0.0, 1.0, 0.0])

    @cached_property
    def rho_interpolation(self) -> tuple[Array, Array]:
        """A few values of ρ, and the weights that interpolate from them to each of the posterior's draws."""
        assert self.posterior is not None
        rho = self.posterior.values("rho") if self.form.lag else np.zeros(len(self.posterior.beta))
        return interpolation(self.resolvent, rho)


@dataclass(frozen=True)
class _Impact:
    """The effects of one change.

    Attributes
    ----------
    coefficients
        The positions of the coefficients that the change involves.
    multipliers
        A function of ρ that gives effects × those coefficients, or effects × units × those coefficients.
    slopes
        Gives the multipliers' derivative in ρ at its estimate.
    """

    name: str
    coefficients: Array
    multipliers: Callable[[float], Array]
    slopes: Callable[[], Array]


def impacts(inputs: ImpactInputs, level: float, per_unit: bool, by: str) -> pd.DataFrame:
    """The table of impacts of each column or each variable, as `by` says, averaged or for each unit."""
    if by == "column" and (entangled := changes.entangled_variables(inputs.table)):
        warn(
            f"The model has several columns for {examples(entangled)}, and no one of them can change alone, so their "
            "rows here are not the effect of that variable. Use impacts(by='variable')."
        )
    terms = list(_impacts(inputs, per_unit, by))
    table = _unit_table(inputs, terms) if per_unit else _average_table(inputs, terms, level)
    if inputs.horizon is not None:
        table.insert(list(table.columns).index("term") + 1, "horizon", inputs.horizon)
    return table


def _impacts(inputs: ImpactInputs, per_unit: bool, by: str) -> Iterator[_Impact]:
    """The impact of each column or variable that has a coefficient."""
    form = inputs.form
    sources = np.r_[form.plain, form.lagged]  # the column of X behind each coefficient
    averages = cache(lambda rho: average_multipliers(inputs.resolvent, rho, inputs.has_uncertain_rho))
    units = cache(lambda rho: UnitMultipliers(inputs.resolvent, rho))

    def impact(change: changes.Change, coefficients: Array) -> _Impact:
        is_lagged = coefficients >= len(form.plain)
        if by == "column" and not per_unit:  # these need only traces
            which = is_lagged.astype(int)
            return _Impact(
                change.name,
                coefficients,
                multipliers=lambda rho: averages(rho)[0][:, which],
                slopes=lambda: averages(inputs.rho)[1][:, which],
            )
        own = pd.Index(change.columns).get_indexer(sources[coefficients])
        amounts = change.amounts[:, own][inputs.entity_rows].mean(axis=1)

        def multipliers(rho: float) -> Array:
            by_unit = units(rho).of(np.nan_to_num(amounts), is_lagged)
            if np.isnan(amounts).any():
                by_unit = np.full_like(by_unit, np.nan)
            return by_unit if per_unit else by_unit[: len(EFFECTS)].mean(axis=1)

        def slopes() -> Array:
            step = 1e-4 * inputs.resolvent.margin(inputs.rho)
            return (multipliers(inputs.rho + step) - multipliers(inputs.rho - step)) / (2 * step)

        return _Impact(change.name, coefficients, multipliers, slopes)

    changes_in = changes.by_column if by == "column" else changes.by_variable
    for change in changes_in(inputs.table):
        coefficients = np.flatnonzero(np.isin(sources, change.columns))
        if by == "variable" and not changes.is_estimable(inputs.table, change, form.plain):
            warn(f"The effect of {change.name} runs through a column that the fit had to drop, so it is NaN.")
            change = replace(change, amounts=np.nan * change.amounts)
        if len(coefficients):
            yield impact(change, coefficients)


def _delta_method(inputs: ImpactInputs, impact: _Impact) -> tuple[Array, Array, Lazy]:
    """The estimates, their standard errors, and a function for their gradients in the working β and in `names`."""
    estimates = inputs.estimates
    basis = inputs.form.basis
    beta = basis.transform[impact.coefficients] @ estimates.beta
    multipliers = inputs.scale * impact.multipliers(inputs.rho)
    estimate = multipliers @ beta
    by_rho = inputs.scale * impact.slopes() @ beta if inputs.has_uncertain_rho else 0 * estimate
    of_rho, of_scale = inputs.slopes
    by_others = by_rho[..., None] * of_rho + estimate[..., None] * of_scale
    reported = np.concatenate([multipliers, by_others], axis=-1).reshape(estimate.size, -1)
    rows = estimates.to_reported(basis, inputs.names)[[*impact.coefficients, *range(-len(inputs.names), 0)]]
    cov = estimates.covariance(inputs.names)
    q, r = np.linalg.qr(rows.T)  # the gradients span only these few directions, however many units there are
    variance = nonnegative(quadratic_rows(reported @ r.T, q.T @ cov @ q), lambda: (reported @ rows) ** 2 @ np.diag(cov))
    return estimate, np.sqrt(variance).reshape(estimate.shape), lambda: reported @ rows


def _posterior_factors(inputs: ImpactInputs, posterior: Posterior, impact: _Impact) -> tuple[Array, Array]:
    """Multipliers at a few values of ρ, and for each draw what they multiply: its coefficients times its weights."""
    nodes, weights = inputs.rho_interpolation
    multipliers = np.concatenate([impact.multipliers(float(node)) for node in nodes], axis=-1)
    products = weights[:, :, None] * posterior.beta[:, None, impact.coefficients]
    return multipliers, products.reshape(len(weights), -1)


def _average_table(inputs: ImpactInputs, terms: list[_Impact], level: float) -> pd.DataFrame:
    """The average direct, indirect and total effect of each term, one a row."""
    labels = [impact.name for impact in terms for _ in EFFECTS]
    if inputs.posterior is None:
        table = _delta_method_table(inputs, terms, labels, level)
    else:
        draws = [np.zeros((len(inputs.posterior.beta), 0))]
        for impact in terms:
            multipliers, products = _posterior_factors(inputs, inputs.posterior, impact)
            draws.append(products @ multipliers.T)
        table = quantile_table(labels, np.hstack(draws), level)
    table.insert(1, "effect", list(EFFECTS) * len(terms))
    return table


def _growth_rates(inputs: ImpactInputs) -> list[Array]:
    """For each effect, the derivatives of the logarithm of what it grows like.

    Spillovers grow like 1/(upper − ρ). In the long run every effect grows like 1/(1 − τ) too.
    """
    of_rho, of_scale = inputs.slopes
    spillovers = of_scale + of_rho / (inputs.resolvent.upper - inputs.rho)
    return [of_scale, spillovers, spillovers]


def _delta_method_table(inputs: ImpactInputs, terms: list[_Impact], labels: list[str], level: float) -> pd.DataFrame:
    """Wald tests and limits for the average effects, but Fieller's for those that have an estimated denominator."""
    estimate = np.zeros(len(labels))
    se = np.zeros(len(labels))
    p = len(inputs.estimates.beta)
    gradients = np.zeros((len(labels), p + len(inputs.names)))
    for k, impact in enumerate(terms):
        rows = slice(k * len(EFFECTS), (k + 1) * len(EFFECTS))
        estimate[rows], se[rows], gradients_of_impact = _delta_method(inputs, impact)
        gradients[rows] = gradients_of_impact()
    df = inputs.degrees_of_freedom(gradients[:, :p])
    table = wald_table(labels, estimate, se, level, df)
    cov = inputs.estimates.covariance(inputs.names)
    for effect, growth in zip(EFFECTS, _growth_rates(inputs), strict=True):
        is_ratio = (np.tile(EFFECTS, len(terms)) == effect) & (se > 0)
        ratio = Ratio.of(estimate[is_ratio], se[is_ratio], gradients[is_ratio], cov, np.r_[np.zeros(p), growth])
        if ratio.growth_se > 0:
            own_df = None if df is None else df[is_ratio]
            table.loc[is_ratio, ["conf_low", "conf_high"]] = ratio.limits(level, own_df).T
            table.loc[is_ratio, "statistic"] = ratio.statistic
            table.loc[is_ratio, "p_value"] = 2 * upper_tail(np.abs(ratio.statistic), np.ones(is_ratio.sum()), own_df)
    table.loc[(se == 0) & (estimate == 0), ["std_error", "conf_low", "conf_high"]] = 0.0  # surely no spillover
    return table


def _unit_table(inputs: ImpactInputs, terms: list[_Impact]) -> pd.DataFrame:
    """Every effect and its standard error, in one row for each term and unit."""
    table = inputs.table
    units = table.data.iloc[table.rows[inputs.entity_rows[:, 0]]]
    geometry = [] if table.places is None else [units.active_geometry_name]
    units = units[geometry]
    frames = []
    for impact in terms:
        if inputs.posterior is None:
            estimate, se, _ = _delta_method(inputs, impact)
        else:
            multipliers, products = _posterior_factors(inputs, inputs.posterior, impact)
            estimate = multipliers @ products.mean(axis=0)
            root = triangle(products - products.mean(axis=0)) / np.sqrt(len(products) - 1)
            se = np.linalg.norm(multipliers @ root.T, axis=-1)
        columns = {"term": np.repeat(impact.name, len(units))}
        for k, effect in enumerate((*EFFECTS, "outgoing")):
            columns[effect] = estimate[k]
            columns[f"{effect}_se"] = se[k]
        frames.append(units.assign(**columns))
    return pd.concat(frames) if frames else units[:0].assign(term="")
