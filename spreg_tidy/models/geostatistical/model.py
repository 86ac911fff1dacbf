"""The model classes for points and areas."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._typing import Array, Seed
from ...errors import InputError, check_choice, check_count, check_flag, examples, generator, warn_unused
from ...fields.autoregressive import Recipe
from ...fields.covariance import INDEPENDENT, Covariance, covariance
from ...fields.points import APPROXIMATE
from ...fields.vecchia import Vecchia
from ...inputs import frames, neighbours
from ...inputs.coordinates import Coordinates
from ...inputs.geometry import Places
from ...inputs.groups import Grouping
from ...inputs.neighbours import Neighbours
from ...inputs.rules import LinkRule
from ...inputs.source import Source
from ...inputs.table import Rows, Table
from ...linalg.basis import Basis
from ...memory import room_for_draws
from ...tidiers.augment import simulation_frame
from ..bayes.priors import Priors
from ..lags import lagged_columns
from ..model import Model, estimator, formula_constructor
from ..options import BAYES, used_options
from . import bayes, gaussian
from .areas import ArealDomain
from .domain import Domain
from .large import LocalIndex
from .points import PointDomain
from .results import LinearResults
from .robust import RobustResults, robust_reml
from .small_sample import check_small_sample
from .space import Space


class CovarianceModel(Model):
    """A regression whose errors have a spatial covariance."""

    _domain: Domain
    _more_parameters: tuple[str, ...] = ()
    _offset_is_exposure = False

    def _open(self, source: Source, random: Any, partition: Any, offset: Any) -> Grouping:
        self._table = Table(source)
        self._table.add_numbers("offset", offset, source.scope, "offset", optional=self._offset_is_exposure)
        self._arguments = {
            "random": copy.copy(random),
            "partition": partition,
            "offset": self._table.declared.get("offset"),
        }
        return Grouping(self._table, random, partition, source.scope)

    def _close(self, domain: Domain, fixed: Any, start: Any, release: tuple[str, ...] = ()) -> None:
        self._adopt(domain)
        fixed = domain.read_values(fixed, "fixed", self._more_parameters)
        start = domain.read_values(start, "start", self._more_parameters)
        self._start = {name: value for name, value in start.items() if name not in fixed}
        overruled = [name for name in start if name in fixed and start[name] != fixed[name]]
        if overruled:
            warn_unused(f"The start for {examples(overruled)}", "fixed= holds it at another value")
        # Starting a parameter that is held by default asks for it to be estimated. Its held value does not, if it comes
        # among the starts of others, as it does when they are an earlier fit's estimates.
        only_held = set(start) <= set(domain.held)
        release += tuple(name for name, value in start.items() if only_held or value != domain.held.get(name))
        if {"rotate", "scale"} & set(release):  # a circle has no angle, and an ellipse needs one
            release += ("rotate", "scale")
        self._fixed = {name: value for name, value in domain.held.items() if name not in release} | fixed
        if self._fixed.get("scale") == 1 and "rotate" not in self._fixed:
            warn_unused("Estimating rotate", "scale is fixed at 1, and a circle has no angle")
            self._fixed["rotate"] = 0.0
        elif self._fixed.get("scale") == 1 and "scale" not in fixed and self._fixed.get("rotate"):
            warn_unused("fixed={'rotate': ...}", "a circle has no angle. Fix scale too, or pass anisotropy=True")

    def _adopt(self, domain: Domain) -> None:
        self._domain, self._table = domain, domain.table
        self._features, self.exog_names = domain.features, domain.names

    @property
    def _recipe(self) -> Recipe:
        return self._domain.recipe

    def _adopt_basis(self, basis: Basis) -> None:
        self._domain.adopt(replace(self._domain.recipe, known_basis=basis))

    def _hiding(self, units: Array) -> Self:
        other = self._copy(self._table.hiding(units))
        other._adopt(self._domain.hiding(other._table))
        return other

    def _space(self, fixed: dict[str, float], variance: float) -> Space:
        return self._domain.space(fixed, variance)

    @property
    def _response(self) -> Array:
        return self._table.y - self._offset

    @property
    def _offset(self) -> Array:
        return self._table.numbers("offset", self._table.units)

    @classmethod
    def simulate_from(
        cls,
        data: Any,
        params: Mapping[str, float],
        *,
        mean: Any = 0.0,
        size: int = 1,
        seed: Seed = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Draw responses from given parameters, with no fit.

        Parameters
        ----------
        data
            The places, with any columns that `mean` and the options use.
        params
            The covariance parameters, named as for `fixed=`. `ie` defaults to 0.
        mean
            A number, a value per row, or an expression in the data's columns.
        size
            The number of draws.
        seed
            A whole number or a numpy Generator. The same seed gives the same result.
        **options
            Any arguments of this class's `from_formula` but `fixed` and `offset`, such as `cov`, `coords`, `w` or
            `random`.

        Returns
        -------
        DataFrame
            A row per row of `data`, and the columns `sim_1`, `sim_2`, ….
        """
        check_count("size", size)
        data = frames.as_frame(data, "data").assign(_simulated=0.0)
        model = cls._from_formula("_simulated ~ 0", data, fixed={"ie": 0.0, **params}, offset=mean, **options)
        domain = model._domain_for_draws()
        lacking = [
            name for name in (*domain.spcov, *domain.randcov, *model._more_parameters) if name not in model._fixed
        ]
        if lacking:
            raise InputError(f"To simulate, every parameter needs a value. Add {examples(lacking)} to params.")
        with room_for_draws("size=", size, len(data)):
            draws = np.full((len(data), size), np.nan)
            draws[model._table.rows] = model._draw(domain, model._fixed, np.zeros(0), generator(seed), size)
            return simulation_frame(draws, data.index)

    def _sampler_options(self, method: str, **given: Any) -> dict[str, Any]:
        """The options of `fit` for the sampler; none, after any warning, for another method."""
        if method == "bayes" and self._start:
            warn_unused("start=", "the sampler finds its own starting values")
        return used_options(ArealLM.fit, BAYES if method == "bayes" else (), **given)

    def _bayes(self, **options: Any) -> LinearResults:
        return LinearResults(self, bayes.sample(self._domain, self._response, self._fixed, **options), **options)

    def _domain_for_draws(self) -> Domain:
        return self._domain

    def _draw(self, domain: Domain, theta: dict[str, float], beta: Array, rng: np.random.Generator, size: int) -> Array:
        mean = domain.design @ beta + self._offset
        return mean[:, None] + domain.field(theta).draw(rng, size)[: len(mean)]


class PointModel(CovarianceModel):
    """What the linear and generalised models for points share."""

    _domain: PointDomain
    _memory_advice = APPROXIMATE

    def __init__(
        self,
        endog: Any,
        exog: Any,
        cov: str | Covariance = "exponential",
        *,
        coords: Any = None,
        random: str | None = None,
        partition: str | None = None,
        anisotropy: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        offset: Any = None,
        missing: str = "keep",
    ) -> None:
        check_flag("anisotropy", anisotropy, "To set the ellipse, pass fixed={'rotate': ..., 'scale': ...}.")
        source, function = self._source(endog, exog), covariance(cov)
        grouping = self._open(source, random, partition, offset)
        coordinates = Coordinates(self._table, coords, source.scope, optional=function in INDEPENDENT)
        self._table.select(missing, geometry=coordinates.from_geometry)
        columns = [value for key, value in self._table.declared.items() if key.startswith("coords")]
        self._arguments |= {"cov": function, "coords": columns or None, "anisotropy": anisotropy, "missing": missing}
        self._close(PointDomain(self._table, grouping, coordinates, function, anisotropy), fixed, start)

    def _domain_for_draws(self) -> Domain:
        return self._domain.approximated(None, {})

    def _places(self, rows: Rows) -> Places | None:
        return super()._places(rows) or self._domain.coordinates.as_places(self._table, rows)


class ArealModel(CovarianceModel):
    """What the linear and generalised models for areas share."""

    _domain: ArealDomain
    _covariances: tuple[str, ...] = ("car", "sar", "icar", "bym2", "esf", "none")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        w: Any = None,
        *,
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
        check_flag("nugget", nugget, "To set the nugget, pass fixed={'ie': ...}.")
        cov = cov.lower() if isinstance(cov, str) else cov
        check_choice("cov", cov, self._covariances)
        grouping = self._open(self._source(endog, exog), random, partition, offset)
        table = self._table
        source = neighbours.choose(w, table)
        neighbours.check_match(match, [source])
        table.select(missing, geometry=isinstance(source, LinkRule))
        weights = Neighbours(source, table, standardize, match=match)
        self._weights = [weights]
        weights.warn_of_copies()
        weights.warn_of_islands("a variance of their own, `extra`" if cov in ("car", "sar") else "no neighbour's help")
        lagged = lagged_columns(table, durbin or False, standardize)
        recipe = Recipe(False, False, standardize, np.arange(table.x.shape[1]), lagged)
        domain = ArealDomain(table, grouping, weights, cov, recipe, negative_range)
        self._arguments |= {"w": weights.source, "cov": cov, "standardize": standardize, "nugget": nugget}
        self._arguments |= {"negative_range": negative_range, "durbin": copy.copy(durbin), "missing": missing}
        self._arguments["match"] = match
        self._close(domain, fixed, start, ("ie",) if nugget else ())
        if nugget and "ie" in self._fixed:
            warn_unused("nugget=True", "fixed= holds ie")
        if negative_range and ("range" not in domain.spcov or "range" in self._fixed):
            warn_unused("negative_range=True", "no range is estimated")


class PointLM(PointModel):
    """The linear model for points: y = Xβ + a spatial error + a nugget + any random effects.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    cov, coords, random, partition, anisotropy, fixed, start, offset, missing
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial linear model for points"

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        cov: str | Covariance = "exponential",
        *,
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
            shape `extra`, `rotate`, `scale`, or the variance of a random term such as `"1 | a"`.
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

    @estimator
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
        check_choice("method", method, ("reml", "ml", "sv-wls", "sv-cl", "bayes"))
        sampler = self._sampler_options(method, draws=draws, chains=chains, seed=seed, priors=priors)
        binned = ("weights", "bins", "cutoff") if method == "sv-wls" else ()
        options = used_options(PointLM.fit, binned, weights=weights, bins=bins, cutoff=cutoff)
        if small_sample:
            check_small_sample(self._domain.approximated(approximation, {}), method, tuning is not None)
            options["small_sample"] = True
        if tuning is not None:
            if method != "reml" or approximation not in (None, "exact"):
                raise InputError("tuning= makes exact REML robust. Leave out method= and approximation=.")
            fit = robust_reml(self._domain, self._response, self._fixed, self._start, tuning)
            return RobustResults(self, fit, tuning=tuning)
        if method == "bayes":
            if self._domain.approximated(approximation, {}).approximation != "exact":
                raise InputError("method='bayes' takes no approximation. Over 5,000 sites, pass approximation='exact'.")
            return self._bayes(**sampler)
        domain, y = self._domain.approximated(approximation, self._fixed), self._response
        if method.startswith("sv"):
            fit = gaussian.by_semivariogram(domain, y, method, self._fixed, self._start, weights, bins, cutoff)
        else:
            fit = gaussian.by_likelihood(domain, y, method, self._fixed, self._start)
            if isinstance(domain.approximation, Vecchia) and {"rotate", "scale"} & set(fit.free):
                # Now that the ellipse is known, choose the neighbours by it and fit once more.
                domain = domain.approximated(domain.approximation, fit.theta)
                fit = gaussian.by_likelihood(domain, y, method, self._fixed, fit.theta)
        fit = replace(fit, arrays=fit.arrays | {"ellipse": np.array(list(domain.ellipse.values()))})
        return LinearResults(self, fit, approximation=domain.approximation, **options)

    def semivariogram(
        self, bins: int = 15, cutoff: float | None = None, robust: bool = False, max_sites: int = 10_000, seed: Seed = 0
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
            Whether to use Cressie and Hawkins' estimator, which outliers sway less.
        max_sites
            With more sites than this, a random sample of so many is used.
        seed
            For that sample.

        Returns
        -------
        DataFrame
            A row per bin: its `lower` and `upper` ends, the mean distance `dist`, the semivariance `gamma` and the
            number of pairs `np`.
        """
        return self._domain.semivariogram(self._response, {}, bins, cutoff, robust, max_sites, seed)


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
    """

    _title = "spatial linear model for areas"

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        w: Any = None,
        *,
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

    @estimator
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
        check_choice("method", method, ("reml", "ml", "bayes"))
        if small_sample:
            check_small_sample(self._domain, method)
        sampler = self._sampler_options(method, draws=draws, chains=chains, seed=seed, priors=priors)
        if method == "bayes":
            return self._bayes(**sampler)
        fit = gaussian.by_likelihood(self._domain, self._response, method, self._fixed, self._start)
        return LinearResults(self, fit, **({"small_sample": True} if small_sample else {}))
