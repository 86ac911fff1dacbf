"""`res.plot(kind)`: which table goes to which plot."""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..column_labels import KEY, label_of
from ..covariances.radial import CIRCLE, Distance, Spatial
from ..errors import check_choice
from ..estimators.covariance.residual_semivariogram import SemivariogramOptions, time_lags_of
from ..inputs.changes import entangled_variables
from ..specifications.points import PointSpecification
from ..tidiers.augment import augment
from ..tidiers.effects import marginal_effect
from ..tidiers.protocol import HasFit
from ..tidiers.wording import wording_of_diagnostics
from . import criteria, curves, decomposition
from .access import whole_fit
from .autocorrelation import moran_scatter
from .covariance_fit import CovarianceFit
from .fit import BaseFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLOPE_TITLES = {
    "estimate": "Slope",
    "std_error": "Standard error of the slope",
    "conf_low": "Lower 95% limit of the slope",
    "conf_high": "Upper 95% limit of the slope",
}


def plot_kinds(res: HasFit) -> list[str]:
    """The kinds that `plot` can draw for this fit."""
    fit = whole_fit(res)
    specification = fit.specification
    kinds = ["residuals", "qq", "scale_location", "cooks", "leverage", "coefficients"]
    if not fit.table.has_learner:
        kinds.append("impacts")
    if fit.table.terms.columns:
        kinds.append("effect")
    if fit.links is not None:
        kinds.append("moran")
    if isinstance(specification, PointSpecification) and specification.expression.is_spatial:
        kinds += ["covariance", "variogram"]
        if any(isinstance(component, Spatial) for component in specification.expression.components):
            kinds.append("anisotropy")
        if specification.expression.slopes:
            kinds.append("slope")
    if fit.table.places is not None:
        kinds.append("map")
    if fit.posterior is not None:
        kinds.append("trace")
    return kinds


def plot(res: HasFit, kind: str = "residuals", *, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw one plot of the fit.

    Parameters
    ----------
    res
        The fit.
    kind
        `"residuals"`, `"qq"`, `"scale_location"`, `"cooks"`, `"leverage"`, `"coefficients"` (without the intercept),
        `"impacts"` or `"effect"` (of `covariate=`); `"map"` with geometry; `"moran"` with weights; `"covariance"`,
        `"variogram"` or `"anisotropy"` for points; `"slope"`, the varying slope of `covariate=`, as a map or over time;
        `"trace"` for a Bayesian fit, of all or some `parameters=`.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    **options
        Those of the function in `plots`: `label`, `smooth`, or a map's `column` (by default `".resid"`). A variogram
        also takes the arguments of `semivariogram`, such as `directions=4`.

    Returns
    -------
    Axes
        Pass it as `ax`, with a `label`, to overlay another model.
    """
    from .. import plots

    if not (isinstance(kind, str) and kind == "trace"):  # a fit without draws says itself how to get some
        check_choice("kind", kind, plot_kinds(res))
    return _DRAWINGS[kind](plots, whole_fit(res), ax=ax, **options)


def _without_intercept(plots: ModuleType, table: pd.DataFrame, **options: Any) -> "Axes":
    is_intercept = table["term"].isin(["Intercept", "const"])
    return plots.coefficients(table if len(table) == 1 else table[~is_intercept], **options)


def _coefficients(plots: ModuleType, fit: BaseFit, **options: Any) -> "Axes":
    return _without_intercept(plots, fit.estimate_table("fixed", 0.95), **options)


def _impacts(plots: ModuleType, fit: BaseFit, **options: Any) -> "Axes":
    by = "variable" if entangled_variables(fit.table) and not fit.table.terms.batch_terms else "column"
    return _without_intercept(plots, fit.impacts(0.95, by=by), **options)


def _effect(plots: ModuleType, fit: BaseFit, covariate: str | None = None, **options: Any) -> "Axes":
    return plots.effect(marginal_effect(fit, fit.table.terms.columns[0] if covariate is None else covariate), **options)


def _moran(plots: ModuleType, fit: BaseFit, **options: Any) -> "Axes":
    found = moran_scatter(fit)
    title = wording_of_diagnostics(fit).label(".resid")
    described = {"statistic": found.statistic, "p_value": found.p_value, "title": title}
    return plots.moran(found.values, found.lagged, **(described | options))


def _qq(plots: ModuleType, fit: BaseFit, **options: Any) -> "Axes":
    """The residuals of a generalised model are not normal, so by default they get no band."""
    table = augment(fit)
    described = {"title": label_of(table, ".std_resid"), "band": fit.family is None}
    return plots.qq(table[".std_resid"], **(described | options))


def _map(plots: ModuleType, fit: BaseFit, column: str = ".resid", **options: Any) -> "Axes":
    """Rows without a response show as missing."""
    table = augment(fit)
    units = fit.table.data.iloc[fit.table.rows].copy()
    for name in table.columns[table.columns.astype(str).str.startswith(".")]:
        units[name] = np.nan
        units.iloc[np.flatnonzero(fit.table.observed), units.columns.get_loc(name)] = table[name].to_numpy()
    units.attrs = units.attrs | {KEY: table.attrs[KEY]}
    return plots.map(units, column, **options)


def _residuals(plots: ModuleType, fit: BaseFit, **options: Any) -> "Axes":
    table = augment(fit)
    described = {"title": label_of(table, ".resid"), "fitted_title": label_of(table, ".fitted")}
    return plots.residuals(table[".fitted"], table[".resid"], **(described | options))


def _covariance(plots: ModuleType, fit: CovarianceFit, time_lags: ArrayLike | None = None, **options: Any) -> "Axes":
    expression = fit.points.expression
    if time_lags is None and expression.times and expression.uses_coordinates:
        classes = time_lags_of(fit.points, None, 1)
        time_lags = None if classes is None else classes.centres
    return plots.variogram(None, curves.covariance_curve(fit, None, None, time_lags), "covariance", **options)


def _variogram(plots: ModuleType, fit: CovarianceFit, **options: Any) -> "Axes":
    classes = SemivariogramOptions(
        **{name: options.pop(name) for name in vars(SemivariogramOptions()) if name in options}
    )
    theta = fit.estimates.theta
    table = classes.table(fit.points, fit.field_values, theta)
    if not classes.is_one_curve(fit.points, theta):
        return plots.variogram(table, **options)
    curve = curves.covariance_curve(fit, np.linspace(0, table.attrs["cutoff"], curves.POINTS), None, None)
    return plots.variogram(table, curve, **options)


def _anisotropy(plots: ModuleType, fit: CovarianceFit, ax: "Axes | None", label: str | None = None) -> "Axes":
    """Each spatial component has an ellipse."""
    for term in fit.points.covariance.terms:
        for factor in term.factors:
            if isinstance(factor.component, Spatial):
                values = CIRCLE | factor.own_values(fit.estimates.theta)
                length = np.exp(Distance(factor.component.function, None, values).log_length)
                name = " ".join(part for part in (label, term.label) if part) or None
                ax = plots.anisotropy(length, values["rotate"], values["scale"], ax=ax, label=name)
    assert ax is not None
    return ax


def _slope(
    plots: ModuleType, fit: CovarianceFit, covariate: str | None = None, column: str = "estimate", **options: Any
) -> "Axes":
    table = decomposition.varying_slopes(fit, None, 0.95)
    covariates = list(table["term"].unique())
    covariate = covariates[0] if covariate is None else covariate
    check_choice("covariate", covariate, covariates)
    table = table[table["term"] == covariate].iloc[fit.table.rows]
    terms = [term for term in fit.points.covariance.terms if term.by == covariate]
    components = [factor.component for term in terms for factor in term.factors]
    columns = [name for component in components for name in component.columns]
    sites = fit.points.sites
    is_spatial = any(component.uses_coordinates for component in components)
    if is_spatial and "geometry" in table:
        title = f"{_SLOPE_TITLES[column]} of {covariate}" if column in _SLOPE_TITLES else column
        if columns:  # the rows of one site would hide each other
            site = np.unique(sites.coordinates, axis=0, return_inverse=True)[1].ravel()
            table = table.assign(**{column: table[column].groupby(site).transform("mean").to_numpy()})
            title += f", mean over {columns[0]}"
        return plots.map(table.rename(columns={column: title}), title, **options)

    along = columns[0] if columns else "Coordinate, from the centre"
    positions = sites.columns[along] if columns else sites.coordinates[:, 0]
    names = {"estimate": ".fitted", "conf_low": ".lower", "conf_high": ".upper"}
    line = table[list(names)].rename(columns=names).groupby(positions).mean().rename_axis(along).reset_index()
    ax = plots.effect(line, **options)
    ax.set_ylabel(ax.get_ylabel().replace("Expected response", "Slope"))
    if along in fit.points.dated_columns:
        ax.xaxis_date()  # matplotlib too counts the days since 1970
    return ax


_DRAWINGS: dict[str, Callable[..., "Axes"]] = {
    "residuals": _residuals,
    "qq": _qq,
    "scale_location": lambda plots, fit, **options: plots.scale_location(augment(fit), **options),
    "cooks": lambda plots, fit, **options: plots.cooks_distance(augment(fit), **options),
    "leverage": lambda plots, fit, **options: plots.leverage(augment(fit), **options),
    "coefficients": _coefficients,
    "impacts": _impacts,
    "effect": _effect,
    "moran": _moran,
    "map": _map,
    "covariance": _covariance,
    "variogram": _variogram,
    "anisotropy": _anisotropy,
    "slope": _slope,
    "trace": lambda plots, fit, **options: plots.trace(criteria.posterior_draws(fit), **options),
}
