"""All that the verbs may know about a fitted model."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from .._typing import Array, Sparse
from ..errors import InputTypeError
from ..families import Family
from ..fields.form import ModelForm
from ..inputs.geometry import Places
from ..inputs.table import Rows, Table
from ..predictors.base import PredictorLike
from ..predictors.engine import Forecast, Plan, PlugIn
from ..predictors.posterior import Posterior
from .nesting import NestingStructure


@dataclass(frozen=True)
class WaldTest:
    """A χ² statistic or, where `df_denom` is a number, an F statistic."""

    statistic: float
    df: int
    df_denom: float = np.nan

    @property
    def p_value(self) -> float:
        if np.isnan(self.df_denom):
            return float(chdtrc(self.df, self.statistic))
        return float(fdtrc(self.df, self.df_denom, self.statistic))


class HasFit(Protocol):
    """What the verbs take: results, or a model, which then fits itself once with the defaults.

    The method has a special name so as to stay out of their public members.
    """

    def __spreg_fit__(self) -> "Fit": ...


class Fit(HasFit, Protocol):
    """A model of any kind together with its estimates. Users see it through a results class."""

    # The model.

    @property
    def table(self) -> Table:
        """The data."""

    @property
    def features(self) -> frozenset[str]:
        """What the model has, for `Predictor.needs`."""

    @property
    def family(self) -> Family | None:
        """How the response is observed, or None where it is the Gaussian field itself."""

    @property
    def links(self) -> Sparse | None:
        """W among the units, if it has any links."""

    @property
    def weight_count(self) -> int:
        """How many sets of weights `w=` takes."""

    @property
    def coordinates(self) -> Array | None:
        """The units' places, for spatial folds."""

    @property
    def form(self) -> ModelForm:
        """Which columns the design has, plain and lagged."""

    @property
    def largest_rho(self) -> float:
        """The value of ρ at which spillovers become infinite."""

    @property
    def shortest_reach(self) -> float:
        """The least distance over which a sizeable part of a point model's covariance falls away."""

    @property
    def has_local_mean(self) -> bool:
        """Whether a row's expected value follows from its own covariates."""

    @property
    def has_nugget(self) -> bool:
        """Whether the covariance has a nugget, which a prediction of the signal leaves out."""

    # The estimates.

    @property
    def params(self) -> pd.Series:
        """The reported coefficients, then ρ and λ where the model has them."""

    @property
    def llf(self) -> float:
        """The log-likelihood, or NaN if the estimator has none."""

    @property
    def likelihood_advice(self) -> str:
        """What to do about a fit without a likelihood."""

    @property
    def why_no_ratio(self) -> str | None:
        """Why its likelihood gives no tests or limits, so that Wald's must serve, or None."""

    @property
    def plug_in(self) -> PlugIn:
        """The estimates, as the predictors need them."""

    @property
    def gls_cov(self) -> Array:
        """The covariance of β when the other parameters are known."""

    @property
    def posterior(self) -> Posterior | None:
        """The draws of a Bayesian fit."""

    def estimate_table(self, kind: str, level: float) -> pd.DataFrame:
        """The table for `tidy`, limits included."""

    def degrees_of_freedom(self, contrasts: Array) -> Array | None:
        """Those of combinations of the working coefficients, or None where tests use the normal distribution."""

    def impacts(
        self, level: float, per_unit: bool = False, by: str = "column", horizon: str | None = None
    ) -> pd.DataFrame:
        """The table of impacts."""

    def summary_notes(self, level: float) -> list[str]:
        """The warnings of the fit, and where its tests and limits should not be taken at face value."""

    def description(self) -> dict[str, str]:
        """How the fit was made, under the headings of its summary."""

    def statistics(self) -> dict[str, Any]:
        """The row for `glance`."""

    def wald(self, rows: Array, values: Array) -> WaldTest:
        """The test of `rows @ params = values`."""

    def wald_against(self, smaller: "Fit") -> WaldTest:
        """The test of the restrictions under which it is a fit that is nested in it."""

    def nesting_structure(self) -> NestingStructure:
        """What decides whether one fit is nested in another."""

    def comparable(self) -> dict[str, Hashable]:
        """What two fits must share for their likelihoods to be compared."""

    # The rows.

    def plan(self, newdata: pd.DataFrame | None, w: object = None, y_obs: object = None, units: str = "auto") -> Plan:
        """What the rows of `newdata` are."""

    def typical_plan(self, frame: pd.DataFrame, w: tuple[Sparse, ...] | None) -> Plan:
        """The plan for made-up rows, which are linked only among themselves."""

    @property
    def level_variance(self) -> float:
        """That of the average fixed effect which those rows are given, if the parameters were known."""

    def places(self, rows: Rows) -> Places | None:
        """Where every row of a frame lies, in the fit's CRS."""

    def identify(self, rows: Rows) -> tuple[Array, dict[str, Array]]:
        """The fit's unit that each usable row is, or −1, and any further columns that describe the rows."""

    def own_plan(self, units: Array) -> Plan:
        """Units of the fit as targets, each without its own response."""

    def family_for(self, plan: Plan) -> Family | None:
        """The family at the estimates, with the trials of a plan's rows."""

    def leave_one_out(self, predictor: PredictorLike, moments: bool) -> Forecast:
        """Each observed unit's prediction from the others, in closed form."""

    def without(self, units: Array, refit: bool) -> "Fit":
        """The same fit without some responses. Unless `refit`, only β is estimated again."""

    def diagnostics(self) -> dict[str, Array]:
        """The columns for `augment`, for the observed units."""

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Units × `size` responses."""


def fit_of(res: object) -> Fit:
    """The fit behind whatever a verb was given."""
    if not hasattr(type(res), "__spreg_fit__"):
        raise InputTypeError(f"A {type(res).__name__} is not a spreg_tidy model or its results. Pass one.")
    return cast(HasFit, res).__spreg_fit__()
