"""`get_prediction`, in the manner of statsmodels."""

from functools import cached_property
from typing import Any

import pandas as pd

from ..errors import check_level
from ..predictors.engine import Estimates, Forecast, Plan, forecast
from ..tidiers.tables import normal_quantile


class Prediction:
    """Predictions with their errors, and the expected values with theirs.

    Attributes
    ----------
    predicted, se_obs
        The predictor's value, and its root mean squared error for a new observation.
    predicted_mean, se_mean
        The expected value, and its standard error.
    """

    def __init__(self, plan: Plan, predictor: Any, estimates: Estimates, parameter_uncertainty: bool) -> None:
        self._arguments = (plan, plan.choose(predictor), estimates)
        self._uncertain = parameter_uncertainty
        self._index = plan.rows.frame.index

    @cached_property
    def _observation(self) -> Forecast:
        return forecast(*self._arguments, se=True, parameter_uncertainty=self._uncertain)

    @cached_property
    def _mean(self) -> Forecast:
        return forecast(*self._arguments, se=True, confidence=True, parameter_uncertainty=self._uncertain)

    @property
    def predicted(self) -> pd.Series:
        return pd.Series(self._observation.fitted, self._index, copy=True)

    @property
    def se_obs(self) -> pd.Series:
        return pd.Series(self._observation.se, self._index, copy=True)

    @property
    def predicted_mean(self) -> pd.Series:
        return pd.Series(self._mean.fitted, self._index, copy=True)

    @property
    def se_mean(self) -> pd.Series:
        return pd.Series(self._mean.se, self._index, copy=True)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for the expected value or, with `obs`, for a new observation."""
        check_level(alpha, "alpha")
        centre, se = (self.predicted, self.se_obs) if obs else (self.predicted_mean, self.se_mean)
        reach = normal_quantile(1 - alpha) * se.to_numpy()
        return pd.DataFrame({"lower": centre.to_numpy() - reach, "upper": centre.to_numpy() + reach}, self._index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """statsmodels' six columns, then `predicted` and `obs_se`.

        The `mean` columns concern the expected value. The `obs` limits are centred on `predicted`.
        """
        mean, obs = self.conf_int(False, alpha).to_numpy().T, self.conf_int(True, alpha).to_numpy().T
        columns = {"mean": self._mean.fitted, "mean_se": self._mean.se}
        columns |= {"mean_ci_lower": mean[0], "mean_ci_upper": mean[1]}
        columns |= {"obs_ci_lower": obs[0], "obs_ci_upper": obs[1]}
        columns |= {"predicted": self._observation.fitted, "obs_se": self._observation.se}
        return pd.DataFrame(columns, self._index)
