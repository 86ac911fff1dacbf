"""`res.plot(kind)`: which table goes to which plot."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import check_choice
from ..inputs.changes import entangled_variables

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_kinds(res: Any) -> list[str]:
    """The kinds that `plot` can draw for this fit."""
    kinds = ["residuals", "qq", "scale_location", "cooks", "leverage", "coefficients", "impacts"]
    kinds += ["effect"] * bool(res.covariates and "periods" not in res._features)
    if res._links is not None:
        kinds.append("moran")
    if "coordinates" in res._features and "range" in res.spcov:
        kinds += ["covariance", "variogram", "anisotropy"]
    return kinds + ["map"] * (res._table.places is not None)


def plot(res: Any, kind: str = "residuals", *, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw one plot of the fit.

    Parameters
    ----------
    res
        The fit.
    kind
        `"residuals"`, `"qq"`, `"scale_location"`, `"cooks"`, `"leverage"`, `"coefficients"` (without the intercept),
        `"impacts"` or `"effect"` (of `covariate=`); `"map"` with geometry; `"moran"` with weights; `"covariance"`,
        `"variogram"` or `"anisotropy"` for points.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    **options
        Those of the function in `plots`: `label`, `smooth`, or a map's `column` (by default `".resid"`).

    Returns
    -------
    Axes
        Pass it as `ax`, with a `label`, to overlay another model.
    """
    from .. import plots

    check_choice("kind", kind, plot_kinds(res))
    options["ax"] = ax
    if kind in ("coefficients", "impacts"):
        by = "variable" if entangled_variables(res._table) and not res._table.terms.batch_terms else "column"
        table = res.tidy(conf_int=True) if kind == "coefficients" else res.impacts(by=by)
        return plots.coefficients(table[~table["term"].isin(["Intercept", "const"]) | (len(table) == 1)], **options)
    if kind == "effect":
        return plots.effect(res.marginal_effect(options.pop("covariate", res.covariates[0])), **options)
    if kind == "covariance":
        return plots.variogram(None, res.covariance_curve(), "covariance", **options)
    if kind == "variogram":
        table = res.semivariogram()
        return plots.variogram(table, res.covariance_curve(np.linspace(0, table.attrs["cutoff"], 200)), **options)
    if kind == "anisotropy":
        values = res._field.kernel.values
        return plots.anisotropy(np.exp(values["log_length"]), values["rotate"], values["scale"], **options)
    if kind == "moran":
        seen, values = np.flatnonzero(res._table.observed), res.resid - res.resid.mean()
        return plots.moran(values, res._links[seen][:, seen] @ values.to_numpy(), **options)
    table = res.augment()
    if kind == "map":  # rows without a response show as missing
        whole = res._table.data.iloc[res._table.rows].copy()
        for name in table.columns[table.columns.astype(str).str.startswith(".")]:
            whole[name] = np.nan
            whole.iloc[np.flatnonzero(res._table.observed), whole.columns.get_loc(name)] = table[name].to_numpy()
        return plots.map(whole, options.pop("column", ".resid"), **options)
    if kind == "residuals":
        return plots.residuals(table[".fitted"], table[".resid"], **options)
    if kind == "qq":
        return plots.qq(table[".std_resid"], **options)
    draw: Any = {"scale_location": plots.scale_location, "cooks": plots.cooks_distance, "leverage": plots.leverage}
    return draw[kind](table, **options)
