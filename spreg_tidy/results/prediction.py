"""`get_prediction`, in the manner of statsmodels."""

from dataclasses import replace
from functools import cached_property, partial

import pandas as pd

from ..errors import check_level
from ..predictors.base import PredictorLike
from ..predictors.engine import Forecast, Plan
from ..tidiers.predictive import choose, predict
from ..tidiers.protocol import Fit


class Prediction:
    """What `get_prediction` returns: predictions with their errors, and the expected values with theirs."""

    def __init__(self, fit: Fit, plan: Plan, predictor: PredictorLike, parameter_uncertainty: bool, scale: str) -> None:
        chosen = choose(plan, predictor)
        self._predict = partial(
            predict,
            fit,
            replace(plan, caveats=()),
            chosen,
            se=True,
            parameter_uncertainty=parameter_uncertainty,
            scale=scale,
        )
        self._index = plan.rows.frame.index

    @cached_property
    def _observation(self) -> Forecast:
        return self._predict()

    @cached_property
    def _mean(self) -> Forecast:
        return self._predict(confidence=True)

    @property
    def predicted(self) -> pd.Series:
        """The predictor's value for each row."""
        return pd.Series(self._observation.fitted, self._index, copy=True)

    @property
    def se_obs(self) -> pd.Series:
        """The root mean squared error of `predicted`, for a new observation."""
        return pd.Series(self._observation.se, self._index, copy=True)

    @property
    def predicted_mean(self) -> pd.Series:
        """The expected value of each row."""
        return pd.Series(self._mean.fitted, self._index, copy=True)

    @property
    def se_mean(self) -> pd.Series:
        """The standard error of `predicted_mean`."""
        return pd.Series(self._mean.se, self._index, copy=True)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for the expected value, or for a new observation.

        Parameters
        ----------
        obs
            Whether the limits are for a new observation.
        alpha
            One minus the coverage, so that 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns are `lower` and `upper`.
        """
        check_level(alpha, "alpha")
        lower, upper = (self._observation if obs else self._mean).limits(1 - alpha)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Everything in one table.

        Parameters
        ----------
        alpha
            One minus the coverage, so that 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            statsmodels' six columns, then `predicted` and `obs_se`. The `mean` columns concern the expected value, and
            the `obs` limits are centred on `predicted`.
        """
        mean = self.conf_int(obs=False, alpha=alpha)
        observation = self.conf_int(obs=True, alpha=alpha)
        columns = {
            "mean": self._mean.fitted,
            "mean_se": self._mean.se,
            "mean_ci_lower": mean["lower"].to_numpy(),
            "mean_ci_upper": mean["upper"].to_numpy(),
            "obs_ci_lower": observation["lower"].to_numpy(),
            "obs_ci_upper": observation["upper"].to_numpy(),
            "predicted": self._observation.fitted,
            "obs_se": self._observation.se,
        }
        return pd.DataFrame(columns, self._index)
