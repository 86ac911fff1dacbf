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
from ..model import Model, estimator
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
        """Responses drawn from given parameters, with no fit: a row per row of `data`, a column per draw.

        Parameters
        ----------
        params
            The covariance parameters, named as for `fixed=`. `ie` defaults to 0.
        mean
            A number, a value per row, or an expression in the data's columns.
        **options
            The constructor's, such as `cov`, `coords`, `w` or `random`.
        """
        check_count("size", size)
        data = frames.as_frame(data, "data").assign(_simulated=0.0)
        model = cls.from_formula("_simulated ~ 0", data, fixed={"ie": 0.0, **params}, offset=mean, **options)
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
    """y = Xβ + a spatial error + a nugget (+ random effects), at points.

    Parameters
    ----------
    endog, exog
        The response and the design. `from_formula` takes a formula and a frame in their place.
    cov
        `"exponential"`, `"gaussian"`, `"spherical"`, `"circular"`, `"cubic"`, `"pentaspherical"`,
        `"triangular"`, `"cosine"`, `"wave"`, `"jbessel"`, `"gravity"`, `"rquad"`, `"magnetic"`,
        `"cauchy"`, `"pexponential"`, `"matern"`, `"none"`, `"ie"`, or a `Covariance`.
    coords
        Column names or an array. By default, the geometry's centroids.
    random
        Random intercepts and slopes, as in `"(1 | a/b) + (x | c)"`.
    partition
        A column. Rows in different levels of it are uncorrelated.
    anisotropy
        Estimate `rotate` and `scale`.
    fixed, start
        Values for `de`, `ie`, `range`, `extra`, `rotate`, `scale`, or a term such as `"1 | a"`.
    offset
        A known part of the mean: a column, an expression in columns, or an array.
    missing
        Rows that lack only the response: `"keep"` them as `res.newdata`, `"drop"` them, or `"raise"`.
    """

    _title = "spatial linear model for points"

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
            `"reml"`, `"ml"`, `"sv-wls"` (weighted least squares on the semivariogram), `"sv-cl"`
            (composite likelihood) or `"bayes"`.
        approximation
            `Vecchia(...)`, `LocalIndex(...)` or `"exact"`. The default is exact up to 5,000 sites, and
            above that `Vecchia()`, or `LocalIndex()` if there are random effects.
        small_sample
            For exact REML: t and F tests on Satterthwaite's degrees of freedom, and prediction intervals that allow
            for the estimated covariance. It matters up to about 150 rows.
        tuning
            Makes REML robust to outliers: 2 mildly, 1 strongly, and 1000 not at all.
        weights, bins, cutoff
            For `"sv-wls"`. The weights are `"cressie"`, `"cressie-dr"`, `"cressie-nopairs"`,
            `"cressie-dr-nopairs"`, `"pairs"`, `"pairs-invd"`, `"pairs-invrd"` or `"ols"`. The cutoff
            defaults to half the diagonal of the bounding box.
        draws, chains, seed, priors
            For `"bayes"`: the draws in all, over so many chains; and scipy distributions by parameter name.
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
        """The empirical semivariogram of the least-squares residuals: `lower, upper, dist, gamma, np`.

        Parameters
        ----------
        cutoff
            By default, half the greatest distance. `attrs["cutoff"]` has it.
        robust
            Use Cressie and Hawkins' estimator, which outliers sway less.
        max_sites, seed
            With more sites than this, a random sample of them is used.
        """
        return self._domain.semivariogram(self._response, {}, bins, cutoff, robust, max_sites, seed)


class ArealLM(ArealModel):
    """y = Xβ + an autoregressive error (+ a nugget + random effects), on areas. Sparse at any size.

    Parameters
    ----------
    endog, exog
        The response and the design. `from_formula` takes a formula and a frame in their place.
    w, match, standardize, durbin, missing
        As for the econometric models.
    cov
        `"car"`, `"sar"`, `"icar"` (intrinsic CAR, scaled as in BYM2), `"bym2"` (that with a nugget), `"esf"`
        (eigenvector spatial filtering) or `"none"`.
    nugget
        Estimate `ie`, which is otherwise 0.
    negative_range
        Let the estimate of `range` be negative.
    random, partition, offset
        As for `PointLM`.
    fixed, start
        Values for `de`, `ie`, `range`, `extra` (the variance of islands), or a term such as `"1 | a"`.
    """

    _title = "spatial linear model for areas"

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
        """Estimate the parameters by `"reml"`, `"ml"` or `"bayes"`. The other arguments are as for `PointLM.fit`."""
        check_choice("method", method, ("reml", "ml", "bayes"))
        if small_sample:
            check_small_sample(self._domain, method)
        sampler = self._sampler_options(method, draws=draws, chains=chains, seed=seed, priors=priors)
        if method == "bayes":
            return self._bayes(**sampler)
        fit = gaussian.by_likelihood(self._domain, self._response, method, self._fixed, self._start)
        return LinearResults(self, fit, **({"small_sample": True} if small_sample else {}))
