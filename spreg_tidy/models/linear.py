"""The linear models for points and areas."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Seed
from ..covariances.terms import CovarianceLike
from ..estimators.bayes.priors import Priors
from ..estimators.covariance.residual_semivariogram import SemivariogramOptions
from ..fields.chain import Vecchia
from ..results.covariance import LinearResults
from ..specifications.approximations import LocalIndex
from ..specifications.points import PointSpecification
from .base import PerRow, formula_constructor
from .covariance import ArealModel, PointModel


class PointLM(PointModel):
    """The linear model for points: y = Xβ + a spatial error + a nugget + any random effects.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    cov, coords, random, partition, anisotropy, fixed, start, offset, missing, case_weights, known_variance, learner
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial linear model for points"

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        cov: CovarianceLike = "exponential",
        *,
        coords: Sequence[str] | PerRow = None,
        random: str | None = None,
        partition: str | None = None,
        anisotropy: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        offset: PerRow = None,
        missing: str = "keep",
        case_weights: PerRow = None,
        known_variance: PerRow = None,
        learner: Any = None,
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula
            A patsy formula, such as `"y ~ x1 + log(x2) + C(g)"`. A name that is no column is looked up where you call
            this.
        data
            A table of pandas, geopandas, polars or pyarrow. The model keeps a copy of it.
        cov
            The correlation function: `"exponential"`, `"gaussian"`, `"spherical"`, `"circular"`, `"cubic"`,
            `"pentaspherical"`, `"triangular"`, `"cosine"`, `"wave"`, `"jbessel"`, `"gravity"`, `"rquad"`, `"magnetic"`,
            `"cauchy"`, `"pexponential"`, `"matern"`, or your own `Covariance`. With `"none"` or `"ie"` there is no
            spatial error. Sums, products with time and varying slopes are built from `spreg_tidy.covariances`.
        coords
            One to three columns or index levels, or an array. By default the sites are the centroids of the geometry.
        random
            Random intercepts and slopes, as in `"(1 | a/b) + (x | c)"`. They may also stand in the formula.
        partition
            A column. Rows in different levels of it are uncorrelated.
        anisotropy
            Whether the correlation may reach further in one direction. Its angle `rotate` and the ratio of its axes
            `scale` are then estimated.
        fixed
            Values of parameters that are then not estimated: the spatial variance `de`, the nugget `ie`, `range`, the
            shape `extra`, `rotate`, `scale`, or the variance of a random term such as `"1 | a"`.
            In a sum of covariances each name follows its term's, as in `"c2.range"`.
        start
            Starting values for the search, named as for `fixed`.
        offset
            A known part of the mean: a column, an expression in columns, or an array. For counts it is on the scale of
            the link, as in `"log(population)"`.
        missing
            What becomes of rows that lack only the response. `"keep"` leaves them in the model, so that they can be
            predicted and stay among their neighbours. `"drop"` removes them, and `"raise"` refuses them.
        case_weights
            A column, an expression in columns, or an array. A row's nugget has its variance divided by its weight, as a
            mean of so many individuals would. New rows that lack one get 1.
        known_variance
            The variance of each response's sampling error, as a survey reports it: a column, an expression in columns,
            or an array. Predictions are of the true values, and `smoothed` gives each row's own.
        learner
            A scikit-learn regressor, or a `CrossFit` of one, that learns the mean from the formula's columns. Its
            prediction from other folds of the rows, `learner`, is then the one covariate.

        Returns
        -------
        PointLM
            The model, which holds its data. Its `fit` method estimates it.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> sales = st.datasets.load("baltimore")
        >>> res = st.PointLM.from_formula("log(PRICE) ~ NROOM + AGE", sales[:200]).fit()
        >>> res.predict(sales[200:203]).round(1).tolist()
        [4.0, 3.9, 3.6]
        """

    def fit(
        self,
        method: str = "reml",
        *,
        approximation: Vecchia | LocalIndex | str | None = None,
        small_sample: bool = False,
        tuning: float | None = None,
        weights: str = "cressie",
        bins: int = 15,
        cutoff: float | None = None,
        draws: int = 4000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
    ) -> LinearResults:
        """Estimate the parameters.

        Parameters
        ----------
        method
            `"reml"`, `"ml"`, `"sv-wls"` (weighted least squares on the semivariogram), `"sv-cl"` (composite likelihood)
            or `"bayes"`.
        approximation
            `Vecchia(...)`, `LocalIndex(...)` or `"exact"`. The default is exact up to 5,000 sites, and above that
            `Vecchia()`, or `LocalIndex()` if there are random effects.
        small_sample
            For exact REML: t and F tests on Satterthwaite's degrees of freedom, and prediction intervals that allow for
            the estimated covariance. It matters up to about 150 rows.
        tuning
            Makes REML robust to outliers: 2 mildly, 1 strongly, and 1000 not at all.
        weights
            For `"sv-wls"`: how the bins are weighted. One of `"cressie"`, `"cressie-dr"`, `"cressie-nopairs"`,
            `"cressie-dr-nopairs"`, `"pairs"`, `"pairs-invd"`, `"pairs-invrd"` and `"ols"`.
        bins
            For `"sv-wls"`: the number of distance classes.
        cutoff
            For `"sv-wls"`: the greatest distance used. The default is half the diagonal of the bounding box.
        draws
            For `"bayes"`: the number of draws to keep, over all the chains.
        chains
            For `"bayes"`: the number of chains.
        seed
            For `"bayes"`: a whole number or a numpy Generator. The same seed gives the same draws.
        priors
            For `"bayes"`: scipy distributions by parameter name, such as `{"x": stats.norm(0, 1)}`.

        Returns
        -------
        LinearResults
            The estimates and what follows from them. With `tuning` they are `RobustResults`.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> sales = st.datasets.load("baltimore")
        >>> model = st.PointLM.from_formula("log(PRICE) ~ NROOM + AGE", sales)
        >>> [model.fit(approximation=how).params["NROOM"].round(2).item() for how in ("exact", st.Vecchia(20))]
        [0.14, 0.14]
        """
        return self._fitted(
            LinearResults,
            method=method,
            approximation=approximation,
            small_sample=small_sample,
            tuning=tuning,
            weights=weights,
            bins=bins,
            cutoff=cutoff,
            draws=draws,
            chains=chains,
            seed=seed,
            priors=priors,
        )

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
        """The empirical semivariogram of the least-squares residuals.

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
        """
        assert isinstance(self._specification, PointSpecification)
        options = SemivariogramOptions(bins, cutoff, robust, max_sites, seed, directions, tolerance, time_lags)
        return options.table(self._specification, self._specification.response)


class ArealLM(ArealModel):
    """The linear model for areas: y = Xβ + an autoregressive error + any nugget and random effects.

    It is sparse at any size.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, cov, standardize, nugget, negative_range, durbin, random, partition, fixed, start, offset, missing, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    case_weights, known_variance, area, time, learner
        Likewise.
    """

    _title = "spatial linear model for areas"

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        w: object = None,
        *,
        cov: str = "car",
        standardize: str | None = "row",
        nugget: bool = False,
        negative_range: bool = False,
        durbin: Sequence[str] | bool = False,
        random: str | None = None,
        partition: str | None = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        offset: PerRow = None,
        missing: str = "keep",
        match: str = "auto",
        case_weights: PerRow = None,
        known_variance: PerRow = None,
        area: Hashable | ArrayLike | None = None,
        time: Hashable | ArrayLike | None = None,
        learner: Any = None,
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula
            A patsy formula, such as `"y ~ x1 + log(x2) + C(g)"`. A name that is no column is looked up where you call
            this.
        data
            A table of pandas, geopandas, polars or pyarrow. The model keeps a copy of it.
        w
            The weights: `"queen"` (the default for polygons), `"rook"`, a rule from `spreg_tidy.weights` such as
            `KNN(6)`, a libpysal `Graph` or `W`, a sparse or dense matrix, a table of edges, or the path of a weights
            file such as GAL, GWT or CSV. A diagonal is dropped, with a warning.
        cov
            The spatial error: `"car"`, `"sar"`, `"leroux"`, `"icar"` (intrinsic CAR, scaled as in BYM2), `"bym2"` (that
            with a nugget), `"esf"` (eigenvector spatial filtering) or `"none"`.
        standardize
            How the links are scaled: `"row"` makes each row sum to one, `"spectral"` makes the largest eigenvalue one,
            and None leaves them as they are.
        nugget
            Whether to estimate the variance `ie` of an independent error, which is otherwise 0.
        negative_range
            Whether the estimate of the autoregressive parameter `range` may be negative.
        durbin
            The terms whose spatial lags are covariates too, or True for all. The lag of `x` is named `W_x`.
        random
            Random intercepts and slopes, as in `"(1 | a/b) + (x | c)"`. They may also stand in the formula.
        partition
            A column. Rows in different levels of it are uncorrelated.
        fixed
            Values of parameters that are then not estimated: the spatial variance `de`, the nugget `ie`, the
            autoregressive `range`, the islands' variance `extra`, or the variance of a random term such as `"1 | a"`.
        start
            Starting values for the search, named as for `fixed`.
        offset
            A known part of the mean: a column, an expression in columns, or an array. For counts it is on the scale of
            the link, as in `"log(population)"`.
        missing
            What becomes of rows that lack only the response. `"keep"` leaves them in the model, so that they can be
            predicted and stay among their neighbours. `"drop"` removes them, and `"raise"` refuses them.
        match
            How ready-made weights meet the rows: `"label"` pairs their ids with the index, and `"position"` takes both
            in the order that they have. With `"auto"`, geometry decides where those differ, and a warning says if it
            cannot.
        case_weights
            A column, an expression in columns, or an array. A row's weight divides the variance of its nugget or, in a
            model without one, of its spatial error's innovation. New rows that lack one get 1.
        known_variance
            The variance of each response's sampling error, as a survey reports it: a column, an expression in columns,
            or an array. Predictions are of the true values, and `smoothed` gives each row's own.
        area
            The column, index level or array that tells each row's area, where an area has several rows or none. The
            rows of one area share its effect, and `w` then links the areas: its ids are these values.
        time
            With `area`: the same for each row's period. The areas' effects then change from
            period to period as an AR(1) process with the correlation `phi`, and later periods can be forecast.
        learner
            A scikit-learn regressor, or a `CrossFit` of one, that learns the mean from the formula's columns. Its
            prediction from other folds of the rows, `learner`, is then the one covariate.

        Returns
        -------
        ArealLM
            The model, which holds its data. Its `fit` method estimates it.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> df = st.datasets.load("columbus")
        >>> res = st.ArealLM.from_formula("CRIME ~ INC + HOVAL", df, cov="car").fit()
        >>> res.params.round(1).to_dict()
        {'Intercept': 64.6, 'INC': -1.0, 'HOVAL': -0.3}
        """

    def fit(
        self,
        method: str = "reml",
        *,
        small_sample: bool = False,
        draws: int = 4000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
    ) -> LinearResults:
        """Estimate the parameters.

        Parameters
        ----------
        method
            `"reml"`, `"ml"` or `"bayes"`.
        small_sample
            For REML: t and F tests on Satterthwaite's degrees of freedom, and prediction intervals that allow for the
            estimated covariance. It matters up to about 150 rows.
        draws
            For `"bayes"`: the number of draws to keep, over all the chains.
        chains
            For `"bayes"`: the number of chains.
        seed
            For `"bayes"`: a whole number or a numpy Generator. The same seed gives the same draws.
        priors
            For `"bayes"`: scipy distributions by parameter name, such as `{"x": stats.norm(0, 1)}`.

        Returns
        -------
        LinearResults
            The estimates and what follows from them.
        """
        return self._fitted(
            LinearResults,
            method=method,
            small_sample=small_sample,
            draws=draws,
            chains=chains,
            seed=seed,
            priors=priors,
        )
