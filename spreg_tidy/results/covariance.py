"""Results of the models for points and areas."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Seed
from ..errors import check_level
from ..estimators.covariance.residual_semivariogram import SemivariogramOptions
from ..memory import require_memory
from ..predictors.small_sample import observed_covariance
from ..tidiers import rasters
from . import curves, decomposition
from .base import Results
from .covariance_fit import CovarianceFit
from .generalised_fit import GeneralisedFit
from .linear_fit import LinearFit, RobustFit
from .members import lacking_member

if TYPE_CHECKING:
    import shapely
    import xarray


class CovarianceResults(Results):
    """What the results of linear and generalised models share."""

    _fit: CovarianceFit

    @property
    def spcov(self) -> pd.Series:
        """The spatial covariance's parameters."""
        theta = self._fit.estimates.theta
        return pd.Series({name: theta[name] for name in self._fit.covariance.spatial}, dtype=float)

    @property
    def randcov(self) -> pd.Series:
        """The variances of the random effects."""
        theta = self._fit.estimates.theta
        return pd.Series({name: theta[name] for name in self._fit.covariance.random}, dtype=float)

    @property
    def scale(self) -> float:
        """The spatial variances `de` plus the nugget `ie`. A varying slope counts at its covariate's mean square."""
        return self._fit.scale

    def varcomp(self) -> pd.DataFrame:
        """Split the variation into the covariates' share, which is the pseudo R², and that of each variance.

        Returns
        -------
        DataFrame
            Each `term` with its `proportion`. They add up to one.
        """
        return decomposition.variance_shares(self._fit)

    def components(self) -> pd.DataFrame:
        """Split each observed row into its fitted parts. In a linear model they add up to the response.

        Returns
        -------
        DataFrame
            The columns are the mean `fixed`, the spatial error `de`, the nugget `ie`, and each random term. A sum of
            covariances has `c1.de`, `c2.de`, … in place of `de`. With `known_variance=` there is `sampling` too.
        """
        return decomposition.components(self._fit)

    def random_effects(self) -> pd.DataFrame:
        """Predict the effect of each level of each random term.

        Returns
        -------
        DataFrame
            The columns are `term`, `level` and `estimate`.
        """
        return decomposition.random_effects(self._fit)

    def coefficients(self, newdata: pd.DataFrame | None = None, level: float = 0.95) -> pd.DataFrame:
        """Predict each slope that varies, as `Spatial(by=...)` lets one do, at each row.

        It is the slope that the formula gives, plus the kriged departure from that. For counts it concerns the link.

        Parameters
        ----------
        newdata
            The rows, with their places and any times. They need covariates only if the formula's own slope depends on
            them, as in an interaction. By default they are the fit's own.
        level
            The coverage of the intervals, such as 0.95.

        Returns
        -------
        DataFrame
            For each such covariate in turn, the rows with their index and geometry, and with `term, estimate,
            std_error, conf_low, conf_high`.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> from spreg_tidy.covariances import Spatial
        >>> sales = st.datasets.load("baltimore")
        >>> cov = Spatial() + Spatial(by="AGE")
        >>> res = st.PointLM.from_formula("log(PRICE) ~ AGE", sales, cov, fixed={"c2.range": 30}).fit()
        >>> res.coefficients()["estimate"].agg(["min", "max"]).round(2).tolist()
        [-0.02, 0.01]
        """
        check_level(level)
        return decomposition.varying_slopes(self._fit, newdata, level)

    def covmatrix(self) -> pd.DataFrame:
        """The fitted covariance matrix Σ of the observed rows.

        Returns
        -------
        DataFrame
            A row and a column per observed row. It is dense, so it is refused where it would not fit in memory.
        """
        field = self._fit.specification.field(self._fit.estimates.theta)
        table = self._fit.table
        index = table.index[table.observed]
        require_memory(3.0 * field.size * self.nobs, f"A dense covariance of {self.nobs:,} rows", "Use spcov instead.")
        return pd.DataFrame(observed_covariance(field), index, index)

    def semivariogram(
        self,
        bins: int = 15,
        cutoff: float | None = None,
        robust: bool = False,
        max_sites: int = 10_000,
        seed: Seed = 0,
        *,
        directions: int | Sequence[float] | None = None,
        tolerance: float | None = None,
        time_lags: Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """A point model's empirical semivariogram beside its fitted one.

        Without `directions`, any anisotropy that the whole covariance shares is undone first.

        Parameters
        ----------
        bins
            The number of distance classes, which are equally wide.
        cutoff
            The greatest distance between the sites of a pair. The default is half the greatest of all, and
            `attrs["cutoff"]` has the one that was used.
        robust
            Whether to use Cressie and Hawkins' estimator, which resists outliers.
        max_sites
            With more sites than this, a random sample of so many is used.
        seed
            For that sample.
        directions
            A number of evenly spaced directions, or their angles in radians anticlockwise from east, as `rotate` is.
            Each gets its own bins.
        tolerance
            How far a pair's angle may be from a direction. By default evenly spaced ones share out all the pairs, and a
            given angle takes those within π/8.
        time_lags
            For a covariance with a `Temporal` component: the lags that get their own bins. There are four by default.
            For dates they are days or durations. Where the times come in even steps each takes that lag alone, and
            otherwise those within half the least gap between them.

        Returns
        -------
        DataFrame
            A row per bin: its `lower` and `upper` ends, the mean distance `dist`, the semivariance `gamma` and the
            number of pairs `np`. Before them come any `direction`, and any `time_lag` with its pairs' mean `time_dist`.
            The model's semivariance is `.fitted`.
        """
        options = SemivariogramOptions(bins, cutoff, robust, max_sites, seed, directions, tolerance, time_lags)
        return options.table(self._fit.points, self._fit.comparable_values, self._fit.estimates.theta)

    def covariance_curve(
        self, distances: ArrayLike | None = None, *, direction: float | None = None, time_lags: ArrayLike | None = None
    ) -> pd.DataFrame:
        """A point model's fitted covariance as a function of distance.

        A varying slope counts at its covariate's root mean square.

        Parameters
        ----------
        distances
            The default is 200 of them, from zero to about half the data's extent.
        direction
            Their angle, in radians anticlockwise from east. The default is the long axis of the first ellipse.
        time_lags
            For a covariance with a `Temporal` component: the lags, each of which gets every distance. The default is 0.

        Returns
        -------
        DataFrame
            The `covariance` and the semivariance `gamma` at each `dist`, and at each `time_lag` if there is a time. A
            sum also has each term's share, as in `c1.covariance`.
        """
        return curves.covariance_curve(self._fit, distances, direction, time_lags)

    def grid(self, cell: float, region: "shapely.Geometry | pd.DataFrame | None" = None) -> "xarray.Dataset":
        """Make an empty raster for a point model. Add any covariates to it, and pass it to `augment`.

        Parameters
        ----------
        cell
            The side of a cell, in the units of the data's coordinates.
        region
            A polygon in those coordinates, or a GeoDataFrame in any CRS. The default is the box around the data.

        Returns
        -------
        xarray.Dataset
            It has the coordinates `x` and `y`, the data's CRS, and `inside`, which is 1 for the cells whose centres lie
            in the region. Only those are predicted.
        """
        return rasters.grid(self._fit, cell, region)

    def cells(self, raster: "xarray.Dataset") -> pd.DataFrame:
        """Turn a raster into rows, which every verb of a point model takes as `newdata`.

        Parameters
        ----------
        raster
            An xarray Dataset of covariates, as for `augment`.

        Returns
        -------
        DataFrame
            A row for each cell that has data, placed at its centre.
        """
        return rasters.as_rows(self._fit, raster, None, None).frame

    def effective_range(self, correlation: float = 0.05) -> pd.DataFrame:
        """Tell how far a point model's correlation reaches. Unlike `range`, that compares across functions.

        Parameters
        ----------
        correlation
            The effective range is the lag beyond which the correlation stays under this, leaving the nugget aside.

        Returns
        -------
        DataFrame
            The `effective_range` of each `term`, `along` space and along any time. Under anisotropy it runs along the
            long axis, and `across` is that at right angles. The term `"total"` is all of them but varying slopes.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> sales = st.datasets.load("baltimore")
        >>> res = st.PointLM.from_formula("log(PRICE) ~ AGE", sales, fixed={"range": 10}).fit()
        >>> res.effective_range()["effective_range"].round(1).tolist()
        [30.0]
        """
        return curves.effective_ranges(self._fit, correlation)


class LinearResults(CovarianceResults):
    """A fitted `PointLM` or `ArealLM`. `fittedvalues` is Xβ, plus any offset."""

    _fit: LinearFit

    @property
    def objective(self) -> float:
        """What the estimator minimised: −2 `llf`, or the semivariogram method's criterion."""
        return float(self._fit.estimates.arrays.get("objective", -2 * self.llf))

    def residuals(self, kind: str = "response") -> pd.Series:
        """The observed rows' departures from Xβ.

        Parameters
        ----------
        kind
            `"response"` gives y − Xβ, `"pearson"` multiplies that by the symmetric root of Σ⁻¹, which removes its
            correlation, and `"standardized"` also allows for each row's leverage.

        Returns
        -------
        Series
            One value per observed row.
        """
        return self._fit.residuals_of_kind(kind)

    def smoothed(self, level: float = 0.95, threshold: str | ArrayLike | None = None) -> pd.DataFrame:
        """Each row's true value, without the sampling error of `known_variance=`: the small-area estimate.

        Unlike a prediction, it uses the row's own response as well as the others'.

        Parameters
        ----------
        level
            The coverage of the intervals, such as 0.95.
        threshold
            Add `.exceedance`, the probability that the true value is greater than this: a number, a column, or a value
            per row.

        Returns
        -------
        DataFrame
            The rows of the fit, with or without a response, and their `.fitted`, `.se_fit`, `.lower` and `.upper`.
        """
        check_level(level)
        return self._fit.smoothed(level, threshold)


class RobustResults(LinearResults):
    """A robust fit. It has no likelihood, unless its tuning constant makes it Gaussian."""

    _fit: RobustFit

    @property
    def robustness_weights(self) -> pd.Series:
        """Near 1 for an ordinary row, and near 0 for an outlier."""
        return self._fit.series(self._fit.robustness_weights)


class GeneralisedResults(CovarianceResults):
    """A fitted `PointGLM` or `ArealGLM`. `fittedvalues` is Xβ plus any offset; `fitted_link` has the effects too."""

    _fit: GeneralisedFit

    @property
    def dispersion(self) -> float:
        """The family's φ, or 1 for the Poisson and the binomial, which have none."""
        return self._fit.estimates.theta.get("dispersion", 1.0)

    @property
    def power(self) -> float:
        """The Tweedie family's p: a response with mean μ has the variance φμ^p."""
        if "power" not in self._fit.specification.family_parameters:
            raise lacking_member("power", type(self.model).__name__)
        return self._fit.estimates.theta["power"]

    @property
    def fitted_link(self) -> pd.Series:
        """The observed rows' linear predictor, with their spatial and random effects and offset."""
        return self._fit.series(self._fit.link)

    @property
    def fittedvalues(self) -> pd.Series:
        """Xβ plus any offset, for the observed rows and on the scale of the link."""
        return super().fittedvalues

    @property
    def deviance(self) -> float:
        """The family's deviance, about the mean that `fitted_link` gives."""
        return self._fit.deviance

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """The observed rows' departures from the mean that `fitted_link` gives.

        Parameters
        ----------
        kind
            `"deviance"`, `"response"` (the count less its mean), `"pearson"` (that over its standard deviation) or
            `"standardized"` (which allows for leverage). A censored count stands at its expected value under its bound.

        Returns
        -------
        Series
            One value per observed row.
        """
        return self._fit.residuals_of_kind(kind)

    def smoothed(
        self, level: float = 0.95, offset: bool = False, threshold: str | ArrayLike | None = None
    ) -> pd.DataFrame:
        """Each observed row's own rate or probability, as a disease map shows it.

        Unlike a prediction, it uses the row's own count as well as its neighbours'.

        Parameters
        ----------
        level
            The coverage of the intervals, such as 0.95.
        offset
            Include the offset and the trials, which gives expected counts.
        threshold
            Add `.exceedance`, the probability that the value which `.fitted` estimates is greater than this: a number,
            a column, or a value per observed row.

        Returns
        -------
        DataFrame
            The observed rows, with `.fitted`, `.lower` and `.upper`.
        """
        check_level(level)
        return self._fit.smoothed(level, offset, threshold)
