"""`summaries`: several fits side by side, as journals print them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from ..errors import InputError, check_count, check_flag, examples
from ..inputs.changes import entangled_variables
from .protocol import Fit
from .regression_table import Block, Cell, RegressionTable
from .tables import differences, named

STARS = (0.1, 0.05, 0.01)
_DESCRIPTIONS = ("Method", "Effects", "Bias correction", "Entities × periods")


def summaries(
    *models: object,
    stars: bool | Sequence[float] = False,
    impacts: bool = True,
    terms: Sequence[str] | Mapping[str, str] | None = None,
    digits: int = 3,
    **named_models: object,
) -> RegressionTable:
    """Set several fits side by side, with standard errors, impacts and the statistics of each fit.

    Parameters
    ----------
    *models
        Results or models, which are named by their classes, or dicts of them by name.
    stars
        True marks p-values below 0.1, 0.05 and 0.01. A sequence gives other thresholds.
    impacts
        Whether to add direct, indirect and total impacts, if any model has spillovers.
    terms
        The parameters to show, in order, or a dict from those to their labels. The default is all of them.
    digits
        The number of decimals. A small estimate gets more, so that its standard error shows two digits.
    **named_models
        Results or models under names of your choice.

    Returns
    -------
    RegressionTable
        Print it, show it in a notebook, or call its `as_html()` or `as_latex()`.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> plain, lag = (model.from_formula("CRIME ~ INC + HOVAL", df).fit() for model in (st.OLS, st.SAR))
    >>> st.summaries(OLS=plain, SAR=lag, stars=True).as_text().splitlines()[5].split()
    ['INC', '-1.597***', '-1.049***']
    """
    fits = named(models, named_models)
    if not fits:
        raise InputError("summaries() got no models. Pass some, as in summaries(lag=res1, error=res2).")
    check_flag("impacts", impacts, "To choose the rows, pass terms=.")
    check_count("digits", digits, 0)
    style = _Style(_thresholds(stars), digits)
    estimates = [_estimates(fit) for fit in fits.values()]
    labels = _labels(list(fits.values()), estimates, terms)
    blocks = [style.block("", estimates, labels)]
    if impacts:
        blocks += _impact_blocks(list(fits.values()), style, labels, is_selection=terms is not None)
    blocks.append(_statistics(list(fits.values()), style))
    return RegressionTable(list(fits), [block for block in blocks if block.rows], _notes(fits, style, impacts))


def _thresholds(stars: object) -> tuple[float, ...]:
    if isinstance(stars, bool | np.bool_):
        return STARS if stars else ()
    if not isinstance(stars, Sequence | np.ndarray) or not all(isinstance(p, Real) and 0 < float(p) < 1 for p in stars):
        raise InputError(f"stars={stars!r} is no list of p-values. Pass True, or thresholds such as (0.05, 0.01).")
    return tuple(sorted(map(float, stars), reverse=True))


@dataclass(frozen=True)
class _Style:
    """How numbers are printed."""

    thresholds: tuple[float, ...]
    digits: int

    def number(self, value: float, size: float) -> str:
        """A value with enough decimals to show two digits of `size`."""
        decimals = self.digits
        if 0 < size < 10.0 ** (1 - decimals):
            decimals = 1 - int(np.floor(np.log10(size)))
        if decimals > max(self.digits, 7) or abs(value) >= 1e9:
            return f"{value:.{max(self.digits - 1, 1)}e}"
        return f"{value:z,.{decimals}f}"

    def cell(self, row: pd.Series) -> Cell:
        """An estimate from a table of `tidy`. One that has no standard error stands alone."""
        estimate = row["estimate"]
        error = row["std_error"]
        if not np.isfinite(estimate):
            return Cell()
        if not 0 < error < np.inf:
            return Cell(self.number(estimate, abs(estimate)))
        stars = sum(row["p_value"] < threshold for threshold in self.thresholds)
        return Cell(self.number(estimate, error), stars, self.number(error, error))

    def block(self, heading: str, tables: list[pd.DataFrame], labels: Mapping[str, str]) -> Block:
        """A row for each labelled term that any of the tables has. They are indexed by term."""
        rows = []
        for term, label in labels.items():
            if any(term in table.index for table in tables):
                rows.append((label, [self.cell(one.loc[term]) if term in one.index else Cell() for one in tables]))
        return Block(heading, rows)


def _estimates(fit: Fit) -> pd.DataFrame:
    """The coefficients and the other parameters by term. σ² is among the statistics."""
    tables = [fit.estimate_table(kind, 0.95) for kind in ("fixed", "spcov", "randcov")]
    table = pd.concat([one for one in tables if len(one)] or tables[:1]).drop_duplicates("term").set_index("term")
    return table.drop(index=[] if "sigma2" in fit.params.index else "sigma2", errors="ignore")


def _labels(
    fits: list[Fit], estimates: list[pd.DataFrame], terms: Sequence[str] | Mapping[str, str] | None
) -> dict[str, str]:
    """The terms to show with their labels: by default the coefficients, then the lagged ones, and then the rest."""
    plain = [name for fit in fits for name in fit.params.index[: len(fit.form.plain)]]
    lagged = [name for fit in fits for name in fit.params.index[: len(fit.form.plain) + len(fit.form.lagged)]]
    every = list(dict.fromkeys([*plain, *lagged, *[name for table in estimates for name in table.index]]))
    if terms is None:
        return {name: name for name in every}
    if isinstance(terms, Mapping):
        labels = {name: str(label) for name, label in terms.items()}
    else:
        labels = {name: name for name in ([terms] if isinstance(terms, str) else terms)}
    variables = {str(name) for fit in fits for name in fit.table.terms.columns}
    unknown = [name for name in labels if name not in every and name not in variables]
    if unknown or not labels:
        raise InputError(
            f"terms= names {examples(unknown) or 'nothing'}, which no model has. Choose among {examples(every, 20)}."
        )
    return labels


def _impact_blocks(fits: list[Fit], style: _Style, labels: Mapping[str, str], is_selection: bool) -> list[Block]:
    """The impacts of each variable where some column cannot change alone, and otherwise of each column."""
    if not any(fit.form.lag or len(fit.form.lagged) for fit in fits):
        return []
    by = "variable" if any(entangled_variables(fit.table) for fit in fits) else "column"
    is_dynamic = ["tau" in fit.plug_in.theta for fit in fits]
    blocks = []
    for horizon in ("short", "long") if any(is_dynamic) else ("short",):
        tables = []
        for fit, has_horizons in zip(fits, is_dynamic, strict=True):
            tables.append(_impacts_of(fit, by, horizon if has_horizons else None))
        names = [name for table in tables for name in table["term"]]
        shown = labels if is_selection else {name: name for name in names}
        for effect in ("direct", "indirect", "total"):
            heading = f"{effect.capitalize()} impacts" + (f", {horizon} run" if any(is_dynamic) else "")
            of_effect = [table[table["effect"] == effect].set_index("term") for table in tables]
            blocks.append(style.block(heading, of_effect, shown))
    return blocks


def _impacts_of(fit: Fit, by: str, horizon: str | None) -> pd.DataFrame:
    """There are none for a fit that is out of range or unstable, and its notes say so."""
    try:
        return fit.impacts(0.95, by=by, horizon=horizon)
    except InputError:
        return pd.DataFrame(columns=["term", "effect"])


def _statistics(fits: list[Fit], style: _Style) -> Block:
    def words(values: Sequence[str]) -> list[Cell]:
        return [Cell(value, is_number=False) for value in values]

    rows = []
    responses = [fit.table.response_name for fit in fits]
    if len(set(responses)) > 1:
        rows.append(("Response", words(responses)))
    rows += [(name, words([fit.description().get(name, "") for fit in fits])) for name in _DESCRIPTIONS]
    statistics = [fit.statistics() for fit in fits]
    rows.append(("Observations", [Cell(f"{one['nobs']:,}") for one in statistics]))
    for title, name in (("σ²", "sigma2"), ("Pseudo R²", "pseudo_r_squared")):
        values = [one[name] for one in statistics]
        sizes = [abs(value) / 10 if name == "sigma2" else 1.0 for value in values]
        cells = [Cell(style.number(v, size) if np.isfinite(v) else "") for v, size in zip(values, sizes, strict=True)]
        rows.append((title, cells))
    for title, name in (("Log-likelihood", "loglik"), ("AIC", "aic")):
        rows.append((title, [Cell(f"{one[name]:,.1f}" if np.isfinite(one[name]) else "") for one in statistics]))
    return Block("", [(label, cells) for label, cells in rows if any(cell.value for cell in cells)])


def _notes(fits: Mapping[str, Fit], style: _Style, has_impacts: bool) -> list[str]:
    """What the numbers are, and then each note of the fits once, with the names of those that it concerns."""
    responses = {fit.table.response_name for fit in fits.values()}
    first = f"The response is {responses.pop()}. " if len(responses) == 1 else ""
    first += "Standard errors are in parentheses."
    if style.thresholds:
        first += " " + ", ".join(f"{'*' * (k + 1)}p<{p:g}" for k, p in enumerate(style.thresholds)) + "."
        if has_impacts and any("rho" in fit.plug_in.steps and fit.posterior is None for fit in fits.values()):
            first += " Spillovers and long-run impacts are ratios with skewed errors, so their tests are Fieller's."
    notes = [first]
    unlike = differences([fit for fit in fits.values() if np.isfinite(fit.llf)])
    if unlike:
        notes.append(f"The likelihoods cannot all be compared: the fits differ in {' and in '.join(unlike)}.")
    concerned: dict[str, list[str]] = {}
    for name, fit in fits.items():
        own = fit.summary_notes(0.95)
        if fit.posterior is not None:
            own.insert(0, "The estimates are posterior means, with standard deviations and without tests.")
        if "Standard errors" in fit.description():
            own.insert(0, f"The standard errors are {fit.description()['Standard errors']}.")
        for note in own:
            concerned.setdefault(note, []).append(name)
    for note, names in concerned.items():
        notes.append(note if len(names) == len(fits) else f"{'; '.join(names)}: {note}")
    return notes
