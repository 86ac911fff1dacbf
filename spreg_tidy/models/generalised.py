"""The generalised model classes: a linear model for the latent values, and a family for the responses."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Self

import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Seed
from ..covariances.terms import CovarianceLike
from ..estimators.bayes.priors import Priors
from ..families import family_named
from ..fields.chain import Vecchia
from ..results.covariance import GeneralisedResults
from .base import Endog, PerRow, formula_constructor
from .covariance import ArealModel, CovarianceModel, PointModel


class GeneralisedModel(CovarianceModel):
    """A model with a family. It comes before `PointModel` or `ArealModel` among a class's bases."""

    def _choose_family(self, family: str, trials: PerRow, censored: PerRow) -> None:
        self._family = family_named(family, has_trials=trials is not None, is_censored=censored is not None)
        self._trials = trials
        self._censored = censored
        self.family = self._family.name

    def fit(
        self,
        method: str = "reml",
        *,
        coefficients: str = "marginal",
        draws: int = 4000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
    ) -> GeneralisedResults:
        """Estimate the parameters.

        Parameters
        ----------
        method
            `"reml"` or `"ml"`, by the Laplace approximation; or `"bayes"`.
        coefficients
            `"marginal"` maximises the Laplace likelihood, as lme4 and glmmTMB do. `"mode"` is their joint mode with the
            latent values, as in spmodel, whose intercept is biased where counts are low.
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
        GeneralisedResults
            The estimates and what follows from them.
        """
        return self._fitted(
            GeneralisedResults,
            method=method,
            coefficients=coefficients,
            draws=draws,
            chains=chains,
            seed=seed,
            priors=priors,
        )


class PointGLM(GeneralisedModel, PointModel):
    """Counts, amounts or shares at points, whose linear predictor follows `PointLM`'s model.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    cov, family, trials, coords, random, partition, anisotropy, fixed, start, offset, missing, censored
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial generalised linear model for points"

    def __init__(
        self,
        endog: Endog,
        exog: ArrayLike | None,
        cov: CovarianceLike = "exponential",
        *,
        family: str = "poisson",
        trials: PerRow = None,
        coords: Sequence[str] | PerRow = None,
        random: str | None = None,
        partition: str | None = None,
        anisotropy: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        offset: PerRow = None,
        missing: str = "keep",
        censored: PerRow = None,
    ) -> None:
        self._choose_family(family, trials, censored)
        super().__init__(
            endog,
            exog,
            cov,
            coords=coords,
            random=random,
            partition=partition,
            anisotropy=anisotropy,
            fixed=fixed,
            start=start,
            offset=offset,
            missing=missing,
        )

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        cov: CovarianceLike = "exponential",
        *,
        family: str = "poisson",
        trials: PerRow = None,
        coords: Sequence[str] | PerRow = None,
        random: str | None = None,
        partition: str | None = None,
        anisotropy: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        offset: PerRow = None,
        missing: str = "keep",
        censored: PerRow = None,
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
        family
            For counts: `"poisson"`, `"binomial"`, or `"nbinomial"`, whose variance is μ + μ²/`dispersion`. For positive
            amounts: `"gamma"` or `"inverse_gaussian"`, and with zeros too `"tweedie"`. For shares: `"beta"`.
        trials
            For the binomial family: a column, an expression, an array or a number. The default is one trial.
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
            shape `extra`, `rotate`, `scale`, or the variance of a random term such as `"1 | a"`. A family may add
            `dispersion` and `power`. Beside a continuous response `ie` is 0, unless `start` names it.
            In a sum of covariances each name follows its term's, as in `"c2.range"`.
        start
            Starting values for the search, named as for `fixed`.
        offset
            A known part of the mean: a column, an expression in columns, or an array. For counts it is on the scale of
            the link, as in `"log(population)"`.
        missing
            What becomes of rows that lack only the response. `"keep"` leaves them in the model, so that they can be
            predicted and stay among their neighbours. `"drop"` removes them, and `"raise"` refuses them.
        censored
            For the Poisson and the negative binomial: the most that a missing count can be. It is a number, or a
            column, an expression or an array that is NaN where a count is simply missing.

        Returns
        -------
        PointGLM
            The model, which holds its data. Its `fit` method estimates it.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> counties = st.datasets.load("sids")
        >>> formula = "SID74 ~ I(NWBIR74 / BIR74)"
        >>> model = st.PointGLM.from_formula(formula, counties, family="binomial", trials="BIR74")
        >>> model.fit().params.round(1).tolist()
        [-6.8, 1.9]
        """

    def fit(
        self,
        method: str = "reml",
        *,
        coefficients: str = "marginal",
        approximation: Vecchia | str | None = None,
        draws: int = 4000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
    ) -> GeneralisedResults:
        """Estimate the parameters.

        Parameters
        ----------
        method
            `"reml"` or `"ml"`, by the Laplace approximation; or `"bayes"`.
        coefficients
            `"marginal"` maximises the Laplace likelihood, as lme4 and glmmTMB do. `"mode"` is their joint mode with the
            latent values, as in spmodel, whose intercept is biased where counts are low.
        approximation
            `"exact"`, or `Vecchia(...)`, which approximates the spatial effect alone. The default is exact up to 2,000
            sites. Above that it is `Vecchia()`, or `Vecchia(10)` for one rough covariance such as the exponential.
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
        GeneralisedResults
            The estimates and what follows from them.
        """
        return self._fitted(
            GeneralisedResults,
            method=method,
            coefficients=coefficients,
            approximation=approximation,
            draws=draws,
            chains=chains,
            seed=seed,
            priors=priors,
        )


class ArealGLM(GeneralisedModel, ArealModel):
    """Counts, amounts or shares on areas, whose linear predictor follows `ArealLM`'s model.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    family, trials, censored, area, time
        How the responses are distributed, and where and when they were observed, as in `from_formula`.
    w, cov, standardize, nugget, negative_range, durbin, random, partition, fixed, start, offset, missing, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial generalised linear model for areas"

    def __init__(
        self,
        endog: Endog,
        exog: ArrayLike | None,
        w: object = None,
        *,
        family: str = "poisson",
        trials: PerRow = None,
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
        censored: PerRow = None,
        area: Hashable | ArrayLike | None = None,
        time: Hashable | ArrayLike | None = None,
    ) -> None:
        self._choose_family(family, trials, censored)
        super().__init__(
            endog,
            exog,
            w,
            cov=cov,
            standardize=standardize,
            nugget=nugget,
            negative_range=negative_range,
            durbin=durbin,
            random=random,
            partition=partition,
            fixed=fixed,
            start=start,
            offset=offset,
            missing=missing,
            match=match,
            area=area,
            time=time,
        )

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        w: object = None,
        *,
        family: str = "poisson",
        trials: PerRow = None,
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
        censored: PerRow = None,
        area: Hashable | ArrayLike | None = None,
        time: Hashable | ArrayLike | None = None,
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
        family
            For counts: `"poisson"`, `"binomial"`, or `"nbinomial"`, whose variance is μ + μ²/`dispersion`. For positive
            amounts: `"gamma"` or `"inverse_gaussian"`, and with zeros too `"tweedie"`. For shares: `"beta"`.
        trials
            For the binomial family: a column, an expression, an array or a number. The default is one trial.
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
            A family may add `dispersion` and `power`, and `time` adds `phi`.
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
        censored
            For the Poisson and the negative binomial: the most that a missing count can be. It is a number, or a
            column, an expression or an array that is NaN where a count is simply missing.
        area
            The column, index level or array that tells each row's area, where an area has several rows or none. The
            rows of one area share its effect, and `w` then links the areas: its ids are these values.
        time
            With `area`: the same for each row's period. The areas' effects then change from
            period to period as an AR(1) process with the correlation `phi`, and later periods can be forecast.

        Returns
        -------
        ArealGLM
            The model, which holds its data. Its `fit` method estimates it.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> counties = st.datasets.load("sids")
        >>> res = st.ArealGLM.from_formula("SID74 ~ 1", counties, cov="icar", offset="log(BIR74)").fit()
        >>> res.params.round(1).to_dict()  # the logarithm of deaths per birth
        {'Intercept': -6.3}
        """
