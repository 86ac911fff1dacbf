"""All that the verbs may know about a fitted model."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from .._typing import Array, Sparse
from ..errors import InputTypeError
from ..inputs.table import Table
from ..predictors.engine import Estimates, Forecast, Plan
from .nesting import Structure


@dataclass(frozen=True)
class WaldTest:
    """A χ² statistic or, where `df_denom` is a number, an F statistic."""

    statistic: float
    df: int
    df_denom: float = np.nan

    @property
    def p_value(self) -> float:
        return float(
            chdtrc(self.df, self.statistic)
            if np.isnan(self.df_denom)
            else fdtrc(self.df, self.df_denom, self.statistic)
        )


class Observation(Protocol):
    """The distribution of a count given its linear predictor."""

    def mean(self, eta: Array) -> Array: ...

    def draw(self, eta: Array, rng: np.random.Generator) -> Array: ...


class Fitted(Protocol):
    """Results of any family. The underscores keep these members out of the public API."""

    @property
    def params(self) -> pd.Series: ...

    def cov_params(self) -> pd.DataFrame: ...

    @property
    def _table(self) -> Table:
        """The data."""

    @property
    def _estimates(self) -> Estimates:
        """The parameters, as the predictors need them."""

    @property
    def _links(self) -> Sparse | None:
        """W among the units, if it has any links."""

    @property
    def _gls_cov(self) -> Array:
        """The covariance of β when the other parameters are known."""

    @property
    def _features(self) -> frozenset[str]:
        """What the model has, for `Predictor.needs`."""

    @property
    def _has_local_mean(self) -> bool:
        """Whether a row's expected value follows from its own covariates."""

    @property
    def _coordinates(self) -> Array | None:
        """The units' places, for spatial folds."""

    @property
    def _posterior(self) -> Any:
        """The draws of a Bayesian fit, or None."""

    @property
    def _summary_draws(self) -> int:
        """How many of them stand behind a prediction."""

    @property
    def _weight_count(self) -> int:
        """How many sets of weights `w=` takes."""

    def _observation(self, plan: Plan) -> Observation | None:
        """For the rows of a plan; None where the response is the field itself."""

    def _leave_one_out(self, predictor: Any, moments: bool) -> Forecast:
        """In closed form."""

    def _without(self, units: Array, refit: bool) -> "Fitted":
        """The same fit without some responses. Unless `refit`, only β is estimated again."""

    def _own_plan(self, units: Array) -> Plan:
        """Units of the fit as targets, each without its own response."""

    def _plan(self, newdata: Any, w: Any = None, y_obs: Any = None, units: str = "auto") -> Plan:
        """What the rows of `newdata` are."""

    def _effects(self, kind: str, level: float) -> pd.DataFrame:
        """The table for `tidy`, limits included."""

    def _wald(self, rows: Array, values: Array) -> WaldTest:
        """The test of `rows @ params = values`."""

    def _structure(self) -> Structure:
        """What decides whether one fit is nested in another."""

    def _statistics(self) -> dict[str, Any]:
        """The row for `glance`."""

    def _comparable(self) -> dict[str, Hashable]:
        """What two fits must share for their likelihoods to be compared."""

    def _diagnostics(self) -> dict[str, Array]:
        """The columns for `augment`, for the observed units."""

    def _simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Units × `size` responses."""


def fitted(res: Any) -> Fitted:
    """Results as they are; a model fitted once, with the defaults."""
    if hasattr(type(res), "_default_results"):
        return res._default_results
    if not hasattr(type(res), "_plan"):
        raise InputTypeError(f"A {type(res).__name__} is not a spreg_tidy model or its results. Pass one.")
    return res
