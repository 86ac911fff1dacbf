"""What goes on a fit's summary."""

from ..inputs.table import Table
from ..tidiers.summary import Summary
from .fit import BaseFit

_ARGUMENTS = {"case_weights": "Case weights", "known_variance": "Known variance"}
_POSTERIOR_HEADINGS = {"coef": "mean", "estimate": "mean", "std err": "sd"}


def left_out_rows(table: Table) -> dict[str, int]:
    """How many rows tell less than a response, for each reason."""
    return {
        "Censored responses": int(table.is_censored.sum()),
        "Missing responses": len(table.rows) - int(table.observed.sum()),
        "Rows dropped": len(table.data) - len(table.rows) - int(table.is_set_aside(table.data).sum()),
    }


def precision_facts(table: Table) -> dict[str, str]:
    """The case weights and the known variances as they were given, or empty text."""
    return {title: str(table.declared.get(key, "")) for key, title in _ARGUMENTS.items()}


def summary_of(fit: BaseFit, model_name: str, level: float) -> Summary:
    table = fit.table
    estimates = fit.estimates
    facts: dict[str, object] = {"Observations": fit.nobs}
    facts |= {name: rows if rows else "" for name, rows in left_out_rows(table).items()}
    facts |= {**fit.description(), **fit.facts()}
    facts |= precision_facts(table)
    for weights in fit.specification.weights:
        facts |= weights.facts
    criteria = fit.criteria()
    facts |= {
        "Converged": "yes" if estimates.converged else "no",
        "Log-likelihood": fit.llf,
        "AIC": criteria["aic"],
        "AICc": criteria["aicc"],
        "BIC": criteria["bic"],
        "Pseudo R-squared": fit.pseudo_r_squared,
    }
    tables = fit.summary_tables(level)
    if fit.posterior is not None:
        diagnostics = fit.posterior.diagnostics()
        tables = [
            one.rename(columns=_POSTERIOR_HEADINGS).join(diagnostics).rename_axis(one.index.name) for one in tables
        ]
    return Summary(f"{model_name}: {fit.specification.title}", table.formula, facts, tables, fit.summary_notes(level))
