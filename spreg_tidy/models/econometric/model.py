"""The econometric model classes."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._typing import Array, Seed
from ...errors import InputError, check_choice, warn_unused
from ...fields.autoregressive import Lattice, Recipe
from ...inputs import neighbours
from ...inputs.expressions import caller_scope
from ...inputs.groups import RandomTerm, parse_random
from ...inputs.instruments import Instruments
from ...inputs.neighbours import Neighbours
from ...inputs.panel import Panel
from ...inputs.rules import LinkRule
from ...inputs.table import Table
from ...linalg.basis import Basis
from ..bayes.priors import Priors
from ..estimability import check_response_varies, estimable_recipe
from ..lags import design_names, lagged_columns
from ..model import Model, estimator, formula_constructor, parameter_values
from ..options import BAYES, used_options
from ..panel import design, likelihood
from ..panel.likelihood import EFFECTS, Effects
from ..panel.results import PanelResults
from . import bayes, gmm
from .ml import maximum_likelihood
from .results import EconometricResults


class EconometricModel(Model):
    """y = ρWy + Xβ + WXγ + u, with u = λMu + ε and ε ~ N(0, σ²I). Each subclass has some of these parts."""

    _lag: ClassVar[bool] = False
    _error: ClassVar[bool] = False
    _durbin: ClassVar[bool] = False

    def __init__(
        self,
        endog: Any,
        exog: Any,
        w: Any = None,
        *,
        standardize: str | None = "row",
        missing: str = "keep",
        durbin: Sequence[str] | bool | None = None,
        w_error: Any = None,
        fixed: Mapping[str, float] | None = None,
        entity: Any = None,
        time: Any = None,
        effects: str | None = None,
        match: str = "auto",
    ) -> None:
        self._table = table = Table(self._source(endog, exog))
        if self._formula_has_random_entities(entity, effects):
            effects = "random"
        if panel := any(argument is not None for argument in (entity, time, effects)):
            if entity is None or time is None:
                raise InputError("A panel needs both entity= and time=. Pass the name of a column for each.")
            if missing == "drop":
                raise InputError("missing='drop' would leave gaps in the panel. The default keeps those rows, exactly.")
            check_choice("effects", effects or "individual", EFFECTS)
            table.add_labels(entity)
            table.add_labels(time)
        if w_error is not None and not self._error:
            raise InputError(f"{type(self).__name__} has no spatial error for w_error to shape. Use SEM or SAC.")
        durbin = self._durbin if durbin is None else durbin
        spatial = self._lag or self._error or durbin is not False
        if w is None and not self._lag and durbin is False:
            w = w_error
        sources = {"w": neighbours.choose(w, table)} if spatial or w is not None else {}
        if w_error is not None:
            sources["w_error"] = neighbours.choose(w_error, table, "w_error")
        neighbours.check_match(match, sources.values())
        if not sources and standardize != "row" and not (table.all_places and table.all_places.polygonal):
            warn_unused(f"standardize={standardize!r}", "it concerns the weights, and this model has none")
        table.select(missing, geometry=any(isinstance(source, LinkRule) for source in sources.values()))
        self._panel = Panel(table, entity, time) if panel else None
        self._effects = Effects(effects or "individual")
        units = table if self._panel is None else self._panel.cross_section(table)
        self._weights = [Neighbours(source, units, standardize, name, match) for name, source in sources.items()]
        for weights in self._weights:
            weights.warn_of_copies()
            weights.warn_of_islands("a spatial lag of zero")
        self._arguments = {weights.name: weights.source for weights in self._weights}
        self._arguments |= {"standardize": standardize, "missing": missing, "durbin": copy.copy(durbin)}
        self._arguments |= {"entity": entity, "time": time, "effects": effects, "match": match}
        self._features = frozenset({"links", "autoregression", *["periods"] * panel})
        self._fixed = parameter_values(fixed, [*self._spatial_params, "sigma2"], "fixed")
        if self._fixed.get("sigma2", 1.0) <= 0:
            raise InputError(f"fixed gives sigma2 = {self._fixed['sigma2']}. A variance must be positive.")

        plain = np.arange(table.x.shape[1])
        recipe = Recipe(self._lag, self._error, standardize, plain, lagged_columns(table, durbin, standardize))
        links = [weights.links for weights in self._weights] or [sp.csr_array((len(units.x),) * 2)]
        x = table.x if self._panel is None else table.x[self._panel.cells[0]]
        self._unsettled = Lattice(recipe, x, *links)
        self._settle(self._unsettled)
        self._lattice.check(self._fixed.get("rho", 0.0), self._fixed.get("lambda", 0.0))

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        w: Any = None,
        *,
        standardize: str | None = "row",
        missing: str = "keep",
        durbin: Sequence[str] | bool | None = None,
        w_error: Any = None,
        fixed: Mapping[str, float] | None = None,
        entity: Any = None,
        time: Any = None,
        effects: str | None = None,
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
        standardize
            How the links are scaled: `"row"` makes each row sum to one, `"spectral"` makes the largest eigenvalue one,
            and None leaves them as they are.
        missing
            What becomes of rows that lack only the response. `"keep"` leaves them in the model, so that they can be
            predicted and stay among their neighbours. `"drop"` removes them, and `"raise"` refuses them.
        durbin
            The terms whose spatial lags are covariates too, or True for all. The lag of `x` is named `W_x`.
        w_error
            The weights M of the error, where they differ from W.
        fixed
            Values for `"rho"`, `"lambda"` or `"sigma2"`, which are then not estimated.
        entity, time
            For a panel: the columns that tell each row's unit and period. The weights then link the entities.
        effects
            For a panel: `"individual"` (the default), `"time"`, `"twoways"` or `"random"`.
        match
            How ready-made weights meet the rows: `"label"` pairs their ids with the index, and `"position"` takes both
            in the order that they have. With `"auto"`, geometry decides where those differ, and a warning says if it
            cannot.

        Returns
        -------
        model
            The model, which holds its data. Its `fit` method estimates it.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> df = st.datasets.load("columbus")
        >>> res = st.SAC.from_formula("CRIME ~ INC + HOVAL", df, "queen").fit()
        >>> res.params.round(2).to_dict()
        {'Intercept': 47.92, 'INC': -1.04, 'HOVAL': -0.28, 'rho': 0.37, 'lambda': 0.15}
        """

    def _formula_has_random_entities(self, entity: Any, effects: str | None) -> bool:
        """Of R's special terms, these models have only a panel's random intercept. Refuse any other."""
        name = type(self).__name__
        parts = self._table.parts
        if parts.offsets:
            raise InputError(
                f"The formula has offset({parts.offsets[0]}), and {name} takes no offset. ArealLM, PointLM, ArealGLM "
                "and PointGLM do, in the formula or as offset=. Use one of those, or enter it here as a covariate."
            )
        terms = parse_random(parts.random) if parts.random else []
        if terms and (terms != [RandomTerm("1", (entity,))] or effects not in (None, "random")):
            raise InputError(
                f"The formula has {' + '.join(parts.random)}, and the only random effect that {name} has is an "
                "intercept for each entity of a panel: pass entity=, time= and effects='random'. ArealLM and PointLM "
                "take any random terms, in the formula or as random=. For fixed effects, write C(g)."
            )
        return bool(terms)

    @property
    def _spatial_params(self) -> list[str]:
        return ["rho"] * self._lag + ["lambda"] * self._error

    def _settle(self, lattice: Lattice) -> None:
        """Adopt `lattice`, less the columns that the observed rows cannot estimate."""
        if self._panel is None:
            recipe = estimable_recipe(lattice.recipe, self._table, lattice.columns(), tuple(self._spatial_params))
        else:
            recipe = design.settle(lattice, self._table, self._panel, self._effects, self._spatial_params)
        self._adopt(lattice.with_recipe(recipe))

    def _adopt(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self.exog_names = design_names(lattice.recipe, self._table)
        if self._panel is not None:
            self._design = self._basis.working(design.columns(lattice, self._table, self._panel))

    @property
    def _recipe(self) -> Recipe:
        return self._lattice.recipe

    def _adopt_basis(self, basis: Basis) -> None:
        self._adopt(self._lattice.with_recipe(replace(self._lattice.recipe, known_basis=basis)))

    def _hiding(self, units: Array) -> Self:
        other = self._copy(self._table.hiding(units))
        other._settle(self._lattice)
        return other

    def _default_lattice(self) -> Lattice:
        """For a model that was given no weights: its design on the default ones."""
        table, recipe = self._table, self._lattice.recipe
        return Lattice(recipe, table.x, Neighbours(neighbours.choose(None, table), table, recipe.style).links)

    @estimator
    def fit(
        self,
        method: str = "ml",
        *,
        cov_type: str | None = None,
        endogenous: Sequence[str] | str = (),
        instruments: Sequence[str] | str = (),
        w_lags: int = 2,
        draws: int = 4000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
    ) -> EconometricResults:
        """Estimate the parameters.

        Parameters
        ----------
        method
            `"ml"` (maximum likelihood), `"gmm"` (moments) or `"bayes"`.
        cov_type
            The information behind standard errors: `"expected"` (the default up to 10,000 units) or `"observed"`. For
            `"gmm"`: `"nonrobust"` (the default) or `"robust"`, which allows unequal variances.
        endogenous
            For `"gmm"`: the terms of the formula that are endogenous.
        instruments
            For `"gmm"`: the columns that instrument them, or the right side of a formula.
        w_lags
            For `"gmm"`: the highest power of W among the instruments for Wy.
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
        EconometricResults
            The estimates and what follows from them. For a panel they are `PanelResults`.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> df = st.datasets.load("columbus")
        >>> model = st.SAR.from_formula("CRIME ~ INC + HOVAL", df)
        >>> [model.fit(method).params["rho"].round(2).item() for method in ("ml", "gmm")]
        [0.42, 0.46]
        """
        check_choice("method", method, ("ml", "gmm", "bayes"))
        if self._panel is not None and method != "ml":
            raise InputError(f"A panel is fitted by maximum likelihood only, and not by {method!r}. Leave out method=.")
        if method != "gmm" and (len(endogenous) or len(instruments)):
            advice = "Panels take no instruments." if self._panel else "For instruments, use method='gmm'."
            raise InputError(f"method={method!r} takes every covariate as exogenous. {advice}")
        options = used_options(
            EconometricModel.fit,
            self._options_of(method, bool(len(endogenous))),
            cov_type=cov_type,
            endogenous=endogenous,
            instruments=instruments,
            w_lags=w_lags,
            draws=draws,
            chains=chains,
            seed=seed,
            priors=priors,
        )
        y = self._table.y
        check_response_varies(y, self.endog_names, {*self._spatial_params, "sigma2"} <= set(self._fixed))
        if self._panel is not None:
            check_choice("cov_type", cov_type, (None, "observed"))
            cells = self._panel.cells.T
            fit = likelihood.maximum_likelihood(
                self._lattice, self._design[cells], y[cells], self._effects, self._fixed
            )
            return PanelResults(self, fit)
        if method == "gmm":
            check_choice("cov_type", cov_type, (None, "nonrobust", "robust"))
            marks = gmm.endogenous_columns(self._lattice.recipe, self._table, endogenous)
            outside = Instruments.read(instruments, self._table, caller_scope())
            if "instruments" in options:
                options["instruments"] = outside
            is_robust = cov_type == "robust"
            fit = gmm.generalised_moments(self._lattice, y, self._fixed, is_robust, w_lags, marks, outside.matrix())
        elif method == "bayes":
            fit = bayes.sample(self._lattice, y, self.exog_names, self._fixed, **options)
        else:
            fit = maximum_likelihood(self._lattice, y, self._fixed, cov_type)
        return EconometricResults(self, fit, **options)

    def _options_of(self, method: str, has_endogenous: bool) -> Sequence[str]:
        """The options of `fit` that a method uses."""
        if method != "gmm":
            return BAYES if method == "bayes" else ["cov_type"]
        if self._lag and "rho" not in self._fixed:
            return ["cov_type", "endogenous", "instruments", "w_lags"]
        return ["cov_type", "endogenous", "instruments"] if has_endogenous else ["cov_type", "endogenous"]


class OLS(EconometricModel):
    """The linear model y = Xβ + ε.

    Weights are optional, and serve the specification tests.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "linear model"


class SLX(EconometricModel):
    """The model with spatially lagged covariates, y = Xβ + WXγ + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatially lagged covariates"
    _durbin = True


class SAR(EconometricModel):
    """The spatial lag model, y = ρWy + Xβ + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial lag model"
    _lag = True


class SDM(EconometricModel):
    """The spatial Durbin model, y = ρWy + Xβ + WXγ + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial Durbin model"
    _lag = _durbin = True


class SEM(EconometricModel):
    """The spatial error model, y = Xβ + u, with u = λMu + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial error model"
    _error = True


class SDEM(EconometricModel):
    """The spatial Durbin error model, y = Xβ + WXγ + u, with u = λMu + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial Durbin error model"
    _error = _durbin = True


class SAC(EconometricModel):
    """The model with a spatial lag and a spatial error, y = ρWy + Xβ + u, with u = λMu + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "spatial lag and error model"
    _lag = _error = True


class GNS(EconometricModel):
    """The general nesting model, y = ρWy + Xβ + WXγ + u, with u = λMu + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    """

    _title = "general nesting spatial model"
    _lag = _error = _durbin = True


SXM = SDEM
SMC = GNS
