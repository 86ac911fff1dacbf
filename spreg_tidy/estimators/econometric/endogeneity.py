"""Which columns are endogenous, what instruments them, and how strongly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...errors import DataWarning, examples, warn
from ...estimates import Notes
from ...inputs.instruments import Instruments
from ...linalg.basis import Basis, distinct_columns
from ...linalg.dense import least_squares, triangle
from ...specifications.econometric import LatticeSpecification
from ...specifications.lagged import named_columns
from ...specifications.panel_effects import EffectsRegression

WEAK = 10  # Staiger and Stock's first-stage F


@dataclass(frozen=True)
class Endogeneity:
    """A model's endogenous columns and their instruments.

    Attributes
    ----------
    columns
        Marks those of the design. An endogenous column's lag is endogenous too.
    outside
        The instruments that are not in the design, with their lags if some endogenous column is a lag.
    lags
        The highest power of W in the instruments for Wy.
    names, basis
        Those of the design.
    """

    columns: Array
    outside: Array
    lags: int
    names: list[str]
    basis: Basis

    @classmethod
    def of(
        cls, specification: LatticeSpecification, terms: Sequence[str] | str, instruments: Instruments, lags: int
    ) -> "Endogeneity":
        form = specification.form
        named = named_columns(specification.table, terms, "endogenous")
        columns = np.isin(np.r_[form.plain, form.lagged], named)
        outside = instruments.matrix()
        _warn_of_related_terms(specification, named)
        if outside.shape[1]:
            _warn_of_idle_instruments(specification, columns, instruments)
        estimates_rho = form.lag and "rho" not in specification.fixed
        if columns[len(form.plain) :].any() and not estimates_rho:  # with ρ, all the instruments are lagged anyway
            outside = np.hstack([outside, specification.graphs.w.lag(outside)])
        return cls(columns, outside, lags, specification.names, specification.basis)

    def first_stages(self, z: Array, instruments: Array, rows: int, notes: Notes) -> dict[str, str]:
        """The F statistics of the excluded instruments, for the summary.

        `z` has the working design and then any Wy, and the `instruments` are orthonormal. The statistic of a covariate
        is Sanderson and Windmeijer's, for what the other regressors' instrumented parts leave of it.
        """
        p = len(self.columns)
        regressors = np.hstack([z[:, :p] @ self.basis.inverse, z[:, p:]]) if self.columns.any() else z
        facts = {}
        if z.shape[1] > p:
            included = regressors[:, :p][:, ~self.columns]
            excluded = max(instruments.shape[1] - included.shape[1], 1)
            beyond = z[:, -1] - included @ least_squares(included, z[:, -1])
            statistic = _f_statistic(beyond, instruments, excluded, rows)
            facts["First-stage F of Wy"] = f"{statistic:.1f}"
            _note_weak_lag(notes, statistic, excluded)
        projected = instruments.T @ regressors
        for j in np.flatnonzero(self.columns):
            others = np.delete(np.arange(z.shape[1]), j)
            beyond = regressors[:, j] - regressors[:, others] @ least_squares(projected[:, others], projected[:, j])
            statistic = _f_statistic(beyond, instruments, instruments.shape[1] - len(others), rows)
            facts[f"First-stage F of {self.names[j]}"] = f"{statistic:.1f}"
            if statistic < WEAK:
                notes.warn(
                    f"The instruments for {self.names[j]} are weak (F = {statistic:.1f}), so its estimate is biased "
                    "towards that of least squares, and its limits are not reliable. Find a stronger instrument.",
                    DataWarning,
                )
        return facts


def _f_statistic(beyond: Array, instruments: Array, excluded: int, rows: int) -> float:
    explained = float(np.sum((instruments.T @ beyond) ** 2))
    residual_squares = max(float(beyond @ beyond) - explained, 1e-300)
    return explained / excluded / (residual_squares / max(rows - instruments.shape[1], 1))


def _note_weak_lag(notes: Notes, f_statistic: float, excluded: int) -> None:
    # Stock and Yogo's threshold for a 5% test to reject at most 10% of the time is close to this line.
    is_weak = f_statistic < 14 + 2.5 * excluded
    largest_bias = (excluded - 2) / np.sqrt(excluded * f_statistic)  # in standard errors, by Nagar's expansion
    if is_weak or largest_bias > 0.25:
        notes.append(
            f"The instruments for Wy are weak for their number (F = {f_statistic:.1f} on {excluded}), so rho is "
            "biased upwards and the limits of the spatial parameters are too narrow. Try w_lags=1, fewer idle "
            "covariates, or method='ml'."
        )


def _warn_of_related_terms(specification: LatticeSpecification, named: Array) -> None:
    """An interaction or a power of an endogenous variable is endogenous too."""
    table = specification.table
    is_named = {term: np.isin(np.arange(table.x.shape[1])[part], named).any() for term, part in table.slices.items()}
    uses = {term: table.terms.term_columns(term) for term in is_named}
    variables = {name for term, used in uses.items() if is_named[term] and len(used) == 1 for name in used}
    related = [term for term, used in uses.items() if not is_named[term] and used & variables]
    if related:
        warn(
            f"The terms {examples(related)} use an endogenous variable, but count as exogenous, which biases every "
            "estimate. Add them to endogenous=, and give instruments of the same form, as in instruments='z + z:g'.",
            DataWarning,
        )


def _warn_of_idle_instruments(specification: LatticeSpecification, endogenous: Array, instruments: Instruments) -> None:
    seen = specification.table.observed
    outside = instruments.matrix()
    every = np.hstack([specification.basis.original(specification.design)[:, ~endogenous], outside])
    within = EffectsRegression(specification.effects.fixed, specification.graphs.layout, seen * 1.0).residuals(every)
    sizes = np.linalg.norm(every[seen], axis=0)
    within = within[seen] * (np.linalg.norm(within[seen], axis=0) > 1e-12 * sizes)
    is_idle = ~distinct_columns(within, triangle(within), sizes)[-outside.shape[1] :]
    if is_idle.any():
        assert instruments.terms is not None
        warn(
            f"The instruments {examples(np.array(instruments.terms.names[1:])[is_idle])} add nothing: the exogenous "
            "covariates, the other instruments or the fixed effects already determine them. Leave them out.",
            DataWarning,
        )
