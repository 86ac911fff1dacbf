"""What goes on the cards of a model and of its fit. Neither card fits or predicts anything."""

import numpy as np
import pandas as pd

from ..errors import InputError
from ..specifications.base import Specification
from ..specifications.covariance import CovarianceSpecification
from ..specifications.lagged import STYLES
from ..specifications.panel import PanelSpecification
from ..tidiers.card import Card, CardTable, figure
from ..tidiers.summary import number, p_value_text
from ..tidiers.tables import wald_table
from .fit import BaseFit
from .summary import left_out_rows, precision_facts

LEVEL = 0.95
MOST_ROWS = 12  # of a table
QUICK_UNITS = 1000  # up to which a card may compute what needs the covariance of all the units

_ESTIMATORS = {
    "ML": "maximum likelihood",
    "BAYES": "Bayesian",
    "SV-WLS": "semivariogram, weighted least squares",
    "SV-CL": "semivariogram, composite likelihood",
}
_LEFT_TO_THE_SUMMARY = ("Information", "Coefficients", "Instruments", "Sigma-squared")


def model_card(specification: Specification, model_name: str) -> Card:
    """The card of a model that has not been fitted."""
    names = specification.names
    shown = names if len(names) <= MOST_ROWS else [*names[:MOST_ROWS], f"and {len(names) - MOST_ROWS:,} more"]
    facts = _row_counts(specification) | _structure(specification) | precision_facts(specification.table)
    return Card(
        title=model_name,
        subtitle=f"{specification.title}, not fitted",
        formula=specification.table.formula,
        facts=facts,
        statistics={"Coefficients": ", ".join(shown)},
        warnings=[note for weights in specification.weights for note in weights.notes],
        next_steps=[".fit()"],
    )


def fit_card(fit: BaseFit, model_name: str) -> Card:
    """The card of a fit."""
    specification = fit.specification
    is_quick = len(fit.table.rows) <= QUICK_UNITS
    warnings = [*fit.estimates.notes, *[note for weights in specification.weights for note in weights.notes]]
    if not is_quick and fit.estimator.options.get("small_sample"):
        coefficients = _without_degrees_of_freedom(fit)
        notes = ["The small-sample limits take a while for so many rows. tidy(conf_int=True) gives them."]
    else:
        coefficients = fit.estimate_table("fixed", LEVEL)
        notes = fit.cautions(LEVEL)
    return Card(
        title=model_name,
        subtitle=specification.title,
        formula=fit.table.formula,
        facts=_row_counts(specification) | _estimation(fit) | precision_facts(fit.table),
        warnings=warnings,
        tables=[
            _table(fit, "Coefficient", coefficients),
            _table(fit, "Covariance", fit.covariance_table(LEVEL)),
        ],
        statistics=_statistics(fit, is_quick),
        notes=notes,
        next_steps=_next_steps(fit),
    )


def _row_counts(specification: Specification) -> dict[str, str]:
    table = specification.table
    counts = {"Observations": int(table.observed.sum()), **left_out_rows(table)}
    return {name: f"{rows:,}" for name, rows in counts.items() if rows}


def _structure(specification: Specification) -> dict[str, str]:
    """What a model is made of, as far as that is known before it is fitted."""
    facts = {"Family": "" if specification.family is None else specification.family.name}
    if isinstance(specification, CovarianceSpecification):
        facts |= specification.facts()
    elif specification.weights:
        facts["Weights"] = STYLES[specification.form.style]
    if isinstance(specification, PanelSpecification):
        facts["Effects"] = specification.effects.kind
        facts["Entities × periods"] = f"{len(specification.panel.entities):,} × {len(specification.panel.periods):,}"
    return facts


def _estimation(fit: BaseFit) -> dict[str, str]:
    """How the fit was made, and what it is made of."""
    described = fit.description()
    method = described.pop("Method")
    facts = {"Estimator": _ESTIMATORS.get(method, method), "Converged": "yes" if fit.estimates.converged else "no"}
    for name, value in (fit.facts() | described).items():
        if name not in _LEFT_TO_THE_SUMMARY:
            facts[name] = number(value)  # type: ignore[arg-type]
    return facts


def _without_degrees_of_freedom(fit: BaseFit) -> pd.DataFrame:
    """The coefficients with their standard errors alone."""
    errors = np.sqrt(np.diag(fit.reported.covariance(fit.spatial_names)))
    table = wald_table(fit.params.index, fit.params.to_numpy(), errors, LEVEL)
    return table.assign(p_value=np.nan, conf_low=np.nan, conf_high=np.nan)


def _table(fit: BaseFit, title: str, table: pd.DataFrame) -> CardTable:
    """A table of `tidy` without its empty columns. A long one keeps ρ and λ first, and a factor's levels last."""
    hidden = len(table) - MOST_ROWS
    if hidden > 1:
        ranks = [0 if term in fit.spatial_names else 2 if "[" in str(term) else 1 for term in table["term"]]
        table = table.iloc[np.sort(np.argsort(ranks, kind="stable")[:MOST_ROWS])]
    columns = _columns(fit, table)
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    rows = [[str(term), *cells] for term, *cells in zip(table["term"], *columns.values(), strict=True)]
    if hidden > 1:
        rows.append([f"… and {hidden:,} more, which summary() lists"])
    return CardTable([title, *columns], rows)


def _columns(fit: BaseFit, table: pd.DataFrame) -> dict[str, list[str]]:
    """The cells under each heading."""
    digits = _digits(table)
    estimates = [figure(value, max(shown, 4)) for value, shown in zip(table["estimate"], digits, strict=True)]
    errors = [
        "fixed" if term in fit.specification.fixed and np.isnan(error) else figure(error, 3)
        for term, error in zip(table["term"], table["std_error"], strict=True)
    ]
    limits = [
        "" if np.isnan(low) or error == "fixed" else f"{figure(low, shown)} to {figure(high, shown)}"
        for low, high, error, shown in zip(table["conf_low"], table["conf_high"], errors, digits, strict=True)
    ]
    if fit.posterior is None:
        p_values = [p_value_text(value) for value in table["p_value"]]
        return {"Estimate": estimates, "Std. error": errors, f"{LEVEL:.0%} limits": limits, "p": p_values}
    return {"Mean": estimates, "SD": errors, f"{LEVEL:.0%} credible limits": limits}


def _digits(table: pd.DataFrame) -> list[int]:
    """Three significant digits for each row, or enough to reach the second digit of its standard error."""
    magnitudes = np.floor(np.log10(table[["estimate", "std_error"]].abs().to_numpy(float)))
    needed = np.nan_to_num(magnitudes[:, 0] - magnitudes[:, 1] + 2, posinf=0.0, neginf=0.0)
    return np.clip(needed, 3, 10).astype(int).tolist()


def _statistics(fit: BaseFit, is_quick: bool) -> dict[str, str]:
    values = {"Log-likelihood": fit.llf, "AIC": fit.criteria()["aic"]}
    statistics = {name: f"{value:,.1f}".replace("-", "−") for name, value in values.items() if np.isfinite(value)}
    if is_quick:
        statistics["Pseudo R²"] = _pseudo_r_squared(fit)
    if fit.posterior is not None:
        diagnostics = fit.posterior.diagnostics()
        statistics["Largest R-hat"] = figure(diagnostics["R-hat"].max())
        statistics["Smallest effective size"] = f"{diagnostics['ESS'].min():,}"
    return statistics


def _pseudo_r_squared(fit: BaseFit) -> str:
    """There is none where estimates by moments lie outside the range in which the model has a distribution."""
    try:
        return figure(fit.pseudo_r_squared, 3)
    except InputError:
        return ""


def _next_steps(fit: BaseFit) -> list[str]:
    steps = [".summary()", ".tidy()", ".augment(newdata)", ".cross_validate()"]
    if (fit.form.lag or len(fit.form.lagged)) and not fit.table.has_learner:
        steps.append(".impacts()")
    steps.append(".plot()" if fit.posterior is None else '.plot("trace")')
    return steps
