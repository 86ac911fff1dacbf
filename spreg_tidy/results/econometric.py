"""Results of the econometric models."""

import pandas as pd

from .base import Results
from .dynamic_fit import DynamicFit
from .lattice_fit import LatticeFit
from .members import lacking_member
from .panel_fit import PanelFit


class EconometricResults(Results):
    """A fitted econometric model. `resid` is the innovation ε̂, and `fittedvalues` is y − ε̂."""

    _fit: LatticeFit

    @property
    def scale(self) -> float:
        """σ², the variance of the innovations."""
        return self._fit.scale

    @property
    def cov_type(self) -> str:
        """What the standard errors rest on."""
        return self._fit.cov_type

    def residuals(self, kind: str = "response") -> pd.Series:
        """The estimated innovations ε̂.

        Parameters
        ----------
        kind
            `"response"` gives them as `resid` does, `"pearson"` divides them by σ, and `"standardized"` also allows for
            each row's leverage.

        Returns
        -------
        Series
            One value per observed row.
        """
        return self._fit.residuals_of_kind(kind)

    def specification_tests(self) -> pd.DataFrame:
        """Test the model's specification, by every test that applies to it.

        The Lagrange multiplier tests always concern the least-squares fit of the same design.

        Returns
        -------
        DataFrame
            A row per `test`, with its `statistic`, `df`, `p_value`, any `estimate`, and its `null` hypothesis in words.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> df = st.datasets.load("columbus")
        >>> tests = st.OLS.from_formula("CRIME ~ INC + HOVAL", df).fit().specification_tests()
        >>> tests.set_index("test")["p_value"][["lm_lag", "lm_error"]].round(3).to_dict()
        {'lm_lag': 0.003, 'lm_error': 0.023}
        """
        return self._fit.specification_tests()


class PanelResults(EconometricResults):
    """A fitted panel. Each period is predicted with the entity effects that the other periods tell."""

    _fit: PanelFit

    @property
    def entity_effects(self) -> pd.Series:
        """The estimated fixed effects, or the random effects' best linear unbiased predictions. NaN is unknown."""
        return pd.Series(self._fit.entity_effects, self._fit.specification.panel.entities)

    @property
    def period_effects(self) -> pd.Series:
        """The estimated fixed effects of the periods, or zeros."""
        return pd.Series(self._fit.period_effects, self._fit.specification.panel.periods)

    @property
    def largest_root(self) -> float:
        """For a dynamic panel, the largest |τ + ηω| / |1 − ρω| over the eigenvalues ω of W. Below one it is stable."""
        if not isinstance(self._fit, DynamicFit):
            raise lacking_member("largest_root", type(self.model).__name__)
        return self._fit.largest_root()[0]

    def specification_tests(self) -> pd.DataFrame:
        """Test ρ and λ, the need for lagged covariates and for entity effects, and random against fixed effects.

        The Lagrange multiplier tests concern least squares on the same design, within the effects.

        Returns
        -------
        DataFrame
            A row per `test`, with its `statistic`, `df`, `p_value`, any `estimate`, and its `null` hypothesis in words.
        """
        return self._fit.specification_tests()
