"""The generalised model classes: a linear model for the latent values, and a family for the counts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._typing import Array, Seed
from ...errors import InputError, check_choice, count, examples
from ...fields.covariance import Covariance
from ...inputs.groups import Grouping
from ...inputs.source import Source
from ...inputs.table import Rows
from ..bayes.priors import Priors
from ..estimability import check_response_varies
from ..model import estimator, formula_constructor
from ..options import used_options
from . import latent
from .count_checks import check_offset, refuse_separation
from .count_fit import COEFFICIENTS, by_laplace, typical_variance
from .domain import Domain
from .families import FAMILIES, Poisson
from .glm_results import GeneralisedResults
from .laplace import Counts
from .model import ArealModel, CovarianceModel, PointModel
from .points import FLOOR
from .space import Axis, Space

_ALIASES = {"negative_binomial": "nbinomial", "negativebinomial": "nbinomial", "bernoulli": "binomial"}


class GeneralisedModel(CovarianceModel):
    """Comes before `PointModel` or `ArealModel` among a class's bases."""

    def _choose_family(self, family: str, trials: Any) -> None:
        name = _ALIASES.get(family.lower(), family.lower()) if isinstance(family, str) else family
        check_choice("family", name, FAMILIES)
        if trials is not None and name != "binomial":
            raise InputError(f"trials= is for family='binomial', not {name!r}. For an exposure, use offset='log(n)'.")
        self.family = name
        self._trials = trials
        self._offset_is_exposure = name != "binomial"
        self._more_parameters = ("dispersion",) if name == "nbinomial" else ()

    def _check_counts(self) -> None:
        y = self._table.y
        most = self._family({}, self._table.units).trials if self.family == "binomial" else np.inf
        self._refuse(self._table.units, y < 0, "The response is negative", "A count is 0 or more")
        self._refuse(
            self._table.units, y % 1 > 0, "The response is fractional", "Model the count, with offset= or trials="
        )
        self._refuse(self._table.units, y > most, "The successes exceed the trials", "Pass their number in trials=")
        self._refuse(self._table.units, (most == 0) & (y == 0), "There are no trials", "Drop those rows")

    def _open(self, source: Source, random: Any, partition: Any, offset: Any) -> Grouping:
        grouping = super()._open(source, random, partition, offset)
        self._table.add_numbers("trials", self._trials, source.scope, "trials", optional=True)
        del self._trials  # the table has its own copy
        self._arguments |= {"family": self.family, "trials": self._table.declared.get("trials")}
        return grouping

    def _adopt(self, domain: Domain) -> None:
        domain.generalise(FLOOR)
        super()._adopt(domain)

    @staticmethod
    def _refuse(rows: Rows, bad: Array, what: str, advice: str) -> None:
        if bad.any():
            raise InputError(f"{what} in {count(bad.sum(), 'row')} ({examples(rows.index[bad])}). {advice}.")

    def _family(self, theta: dict[str, float], rows: Rows) -> Poisson:
        trials = self._table.numbers("trials", rows, 1.0)
        self._refuse(rows, (trials < 0) | (trials % 1 > 0), "trials is no count", "Pass whole numbers")
        return FAMILIES[self.family](trials, theta.get("dispersion", 1.0))

    @property
    def _counts(self) -> Counts:
        seen = self._table.observed
        return Counts(self._table.y[seen], self._offset[seen], self._family({}, self._table.units.take(seen)))

    def _space(self, fixed: dict[str, float], variance: float) -> Space:
        space = super()._space(fixed, variance)
        more = {name: Axis.logarithmic(1e-4, 1e5) for name in self._more_parameters if name not in fixed}
        return replace(space, axes={**space.axes, **more})

    def _draw(self, domain: Domain, theta: dict[str, float], beta: Array, rng: np.random.Generator, size: int) -> Array:
        return self._family(theta, self._table.units).draw(super()._draw(domain, theta, beta, rng, size).T, rng).T

    @estimator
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
        check_choice("method", method, ("reml", "ml", "bayes"))
        check_choice("coefficients", coefficients, COEFFICIENTS)
        used_options(GeneralisedModel.fit, () if method == "bayes" else ("coefficients",), coefficients=coefficients)
        domain, counts = self._domain, self._counts
        check_response_varies(counts.y, self.endog_names)
        check_offset(counts, self._table.offset_text, self._offset_is_exposure)
        options = self._sampler_options(method, draws=draws, chains=chains, seed=seed, priors=priors)
        if method == "bayes":
            return GeneralisedResults(
                self, latent.sample(domain, counts, self._fixed, self._more_parameters, **options), **options
            )
        refuse_separation(counts, domain.design[self._table.observed], domain.names, self._basis)
        space = self._space(self._fixed, typical_variance(domain, counts))
        fit = by_laplace(domain, counts, space, self._start, method, coefficients)
        return GeneralisedResults(self, fit, coefficients=coefficients)


class PointGLM(GeneralisedModel, PointModel):
    """Counts or proportions at points, whose linear predictor follows `PointLM`'s model.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    cov, family, trials, coords, random, partition, anisotropy, fixed, start, offset, missing
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial generalised linear model for points"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        cov: str | Covariance = "exponential",
        *,
        family: str = "poisson",
        trials: Any = None,
        coords: Any = None,
        random: str | None = None,
        partition: str | None = None,
        anisotropy: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        offset: Any = None,
        missing: str = "keep",
    ) -> None:
        self._choose_family(family, trials)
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
        self._check_counts()

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        cov: str | Covariance = "exponential",
        *,
        family: str = "poisson",
        trials: Any = None,
        coords: Any = None,
        random: str | None = None,
        partition: str | None = None,
        anisotropy: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        offset: Any = None,
        missing: str = "keep",
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula
            A patsy formula, such as `"y ~ x1 + log(x2) + C(g)"`. A name that is no column is looked up where you call
            this.
        data
            A DataFrame or a GeoDataFrame. The model keeps a copy of it.
        cov
            The correlation function: `"exponential"`, `"gaussian"`, `"spherical"`, `"circular"`, `"cubic"`,
            `"pentaspherical"`, `"triangular"`, `"cosine"`, `"wave"`, `"jbessel"`, `"gravity"`, `"rquad"`, `"magnetic"`,
            `"cauchy"`, `"pexponential"`, `"matern"`, or your own `Covariance`. With `"none"` or `"ie"` there is no
            spatial error.
        family
            `"poisson"`, `"binomial"`, or `"nbinomial"`, whose variance is μ + μ²/`dispersion`.
        trials
            For the binomial family: a column, an expression, an array or a number. The default is one trial.
        coords
            One to three columns, or an array. By default the sites are the centroids of the geometry.
        random
            Random intercepts and slopes, as in `"(1 | a/b) + (x | c)"`. They may also stand in the formula.
        partition
            A column. Rows in different levels of it are uncorrelated.
        anisotropy
            Whether the correlation may reach further in one direction. Its angle `rotate` and the ratio of its axes
            `scale` are then estimated.
        fixed
            Values of parameters that are then not estimated: the spatial variance `de`, the nugget `ie`, `range`, the
            shape `extra`, `rotate`, `scale`, or the variance of a random term such as `"1 | a"`. The negative binomial
            also has `dispersion`.
        start
            Starting values for the search, named as for `fixed`.
        offset
            A known part of the mean: a column, an expression in columns, or an array. For counts it is on the scale of
            the link, as in `"log(population)"`.
        missing
            What becomes of rows that lack only the response. `"keep"` leaves them in the model, so that they can be
            predicted and stay among their neighbours. `"drop"` removes them, and `"raise"` refuses them.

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


class ArealGLM(GeneralisedModel, ArealModel):
    """Counts or proportions on areas, whose linear predictor follows `ArealLM`'s model.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    family, trials
        The distribution of the counts, as in `from_formula`.
    w, cov, standardize, nugget, negative_range, durbin, random, partition, fixed, start, offset, missing, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial generalised linear model for areas"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        w: Any = None,
        *,
        family: str = "poisson",
        trials: Any = None,
        cov: str = "car",
        standardize: str | None = "row",
        nugget: bool = False,
        negative_range: bool = False,
        durbin: Any = False,
        random: str | None = None,
        partition: str | None = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        offset: Any = None,
        missing: str = "keep",
        match: str = "auto",
    ) -> None:
        self._choose_family(family, trials)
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
        )
        self._check_counts()

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        w: Any = None,
        *,
        family: str = "poisson",
        trials: Any = None,
        cov: str = "car",
        standardize: str | None = "row",
        nugget: bool = False,
        negative_range: bool = False,
        durbin: Any = False,
        random: str | None = None,
        partition: str | None = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        offset: Any = None,
        missing: str = "keep",
        match: str = "auto",
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula
            A patsy formula, such as `"y ~ x1 + log(x2) + C(g)"`. A name that is no column is looked up where you call
            this.
        data
            A DataFrame or a GeoDataFrame. The model keeps a copy of it.
        w
            The weights: `"queen"` (the default for polygons), `"rook"`, a rule from `spreg_tidy.weights` such as
            `KNN(6)`, a libpysal `Graph` or `W`, a sparse or dense matrix, or the path of a GAL or GWT file.
        family
            `"poisson"`, `"binomial"`, or `"nbinomial"`, whose variance is μ + μ²/`dispersion`.
        trials
            For the binomial family: a column, an expression, an array or a number. The default is one trial.
        cov
            The spatial error: `"car"`, `"sar"`, `"icar"` (intrinsic CAR, scaled as in BYM2), `"bym2"` (that with a
            nugget), `"esf"` (eigenvector spatial filtering) or `"none"`.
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
            The negative binomial also has `dispersion`.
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
