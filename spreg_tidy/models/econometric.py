"""The econometric model classes."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._typing import Seed
from ..errors import InputError, check_choice, check_flag, warn_unused
from ..estimators.bayes.priors import Priors
from ..fields.autoregressive import Lattice
from ..fields.form import ModelForm
from ..inputs import neighbours, precisions
from ..inputs.groups import RandomTerm, parse_random
from ..inputs.initial_period import set_aside_first_period
from ..inputs.learned_table import table_for
from ..inputs.neighbours import Neighbours
from ..inputs.panel import Panel
from ..inputs.rules import KNN, LinkRule
from ..inputs.table import Table
from ..inputs.weights import Graph
from ..results.econometric import EconometricResults
from ..specifications.base import values_of
from ..specifications.econometric import LatticeSpecification
from ..specifications.lagged import STYLES, lagged_columns
from ..specifications.panel import DynamicSpecification, PanelSpecification
from ..specifications.panel_effects import EFFECTS, PanelEffects
from .base import Endog, Model, PerRow, formula_constructor


def _declare_panel(table: Table, entity: Hashable, time: Hashable, effects: str) -> None:
    if entity is None or time is None:
        raise InputError("A panel needs both entity= and time=. Pass the name of a column or an index level for each.")
    check_choice("effects", effects, EFFECTS)
    table.add_labels(entity)
    table.add_labels(time)


class EconometricModel(Model):
    """y = ρWy + Xβ + WXγ + u, with u = λMu + ε and ε ~ N(0, σ²I). Each subclass has some of these parts."""

    _lag: ClassVar[bool] = False
    _error: ClassVar[bool] = False
    _durbin: ClassVar[bool] = False

    def __init__(
        self,
        endog: Endog,
        exog: ArrayLike | None,
        w: object = None,
        *,
        standardize: str | None = "row",
        missing: str = "keep",
        durbin: Sequence[str] | bool | None = None,
        w_error: object = None,
        fixed: Mapping[str, float] | None = None,
        entity: Hashable | None = None,
        time: Hashable | None = None,
        effects: str | None = None,
        match: str = "auto",
        case_weights: PerRow = None,
        offset: PerRow = None,
        dynamic: bool = False,
        learner: Any = None,
    ) -> None:
        source = self._source(endog, exog)
        table = table_for(source, learner)
        table.add_numbers("offset", offset, source.scope, "offset")
        precisions.declare(table, precisions.CASE_WEIGHTS, case_weights, source.scope)
        if self._formula_has_random_entities(table, entity, effects):
            effects = "random"
        is_panel = any(argument is not None for argument in (entity, time, effects))
        check_flag("dynamic", dynamic, "For the lags of one period, pass dynamic=True.")
        if dynamic:
            self._check_dynamic(is_panel, effects)
        if is_panel and learner is not None:
            raise InputError(
                "learner= is not for panels: it would learn the entities' effects along with the mean. For areas over "
                "several periods, use ArealLM with area= and time=."
            )
        if is_panel:
            _declare_panel(table, entity, time, effects or "individual")
        calendar = set_aside_first_period(table, time) if dynamic else None
        if durbin is None:
            durbin = self._durbin
        sources = self._weight_sources(table, w, w_error, durbin is not False)
        neighbours.check_match(match, sources.values())
        check_choice("standardize", standardize, STYLES)
        has_polygons = table.all_places is not None and table.all_places.polygonal
        if not sources and standardize != "row" and not has_polygons:
            warn_unused(f"standardize={standardize!r}", "it concerns the weights, and this model has none")
        table.select(missing, geometry=any(isinstance(one, LinkRule) for one in sources.values()))

        panel = Panel(table, entity, time, calendar) if is_panel else None
        units = table if panel is None else panel.cross_section(table)
        weights = [Neighbours(one, units, standardize, name, match) for name, one in sources.items()]
        for one in weights:
            one.warn_of_copies()
            one.warn_of_islands("a spatial lag of zero")
        if panel is not None:
            panel.warn_of_unclear_order(weights)
        links = [one.links for one in weights] or [sp.csr_array((len(units.x), len(units.x)))]
        plain = np.arange(table.x.shape[1])
        lagged = lagged_columns(table, durbin, standardize)
        form = ModelForm(self._lag, self._error, standardize, plain, lagged, has_offset=bool(table.offset_text))
        values = values_of(table, table.units)
        if panel is None:
            specification = LatticeSpecification(table, Lattice(form, values, *links), weights, fixed)
        else:
            entities = Lattice(form, values.take(panel.first_units), *links)
            kind = DynamicSpecification if dynamic else PanelSpecification
            specification = kind(table, entities, weights, fixed, panel, PanelEffects(effects or "individual"))
        self._adopt(
            specification,
            **{one.name: one.source for one in weights},
            standardize=standardize,
            missing=missing,
            durbin=copy.copy(durbin),
            entity=entity,
            time=time,
            effects=effects,
            match=match,
            case_weights=table.declared.get(precisions.CASE_WEIGHTS),
            offset=table.declared.get("offset"),
            dynamic=bool(dynamic),
        )

    def _check_dynamic(self, is_panel: bool, effects: str | None) -> None:
        if not is_panel:
            raise InputError("dynamic=True adds the response of the period before. Pass entity= and time= too.")
        if self._error or not self._lag:
            raise InputError(
                f"dynamic=True belongs to SAR and SDM, and not to {type(self).__name__}. For a time lag without any "
                "spatial one, pass fixed={'rho': 0, 'eta': 0} to either."
            )
        if effects == "random":
            raise InputError(
                "In a dynamic panel the first responses depend on the entities' effects, which therefore cannot be "
                "random. Pass effects='individual' or 'twoways'."
            )

    def _weight_sources(self, table: Table, w: object, w_error: object, has_lags: bool) -> dict[str, Graph | LinkRule]:
        """The graph or the rule for each set of weights that the model has."""
        if w_error is not None and not self._error:
            raise InputError(f"{type(self).__name__} has no spatial error for w_error to shape. Use SEM or SAC.")
        if w is None and not self._lag and not has_lags:
            w = w_error
        sources = {}
        if self._lag or self._error or has_lags or w is not None:
            sources["w"] = neighbours.choose(w, table)
        if w_error is not None:
            sources["w_error"] = neighbours.choose(w_error, table, "w_error")
        return sources

    @classmethod
    @formula_constructor
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: pd.DataFrame,
        w: object = None,
        *,
        standardize: str | None = "row",
        missing: str = "keep",
        durbin: Sequence[str] | bool | None = None,
        w_error: object = None,
        fixed: Mapping[str, float] | None = None,
        entity: Hashable | None = None,
        time: Hashable | None = None,
        effects: str | None = None,
        match: str = "auto",
        case_weights: PerRow = None,
        offset: PerRow = None,
        dynamic: bool = False,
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
            Values for `"rho"`, `"lambda"`, `"sigma2"`, `"tau"` or `"eta"`, which are then not estimated.
        entity, time
            For a panel: the columns or index levels that tell each row's unit and period. The weights then link the
            entities, and each period uses the links among those that it has.
        effects
            For a panel: `"individual"` (the default), `"time"`, `"twoways"` or `"random"`.
        match
            How ready-made weights meet the rows: `"label"` pairs their ids with the index, and `"position"` takes both
            in the order that they have. With `"auto"`, geometry decides where those differ, and a warning says if it
            cannot.
        case_weights
            A column, an expression in columns, or an array. A row's innovation ε has its variance divided by its
            weight, as a mean of so many individuals would. New rows that lack one get 1.
        offset
            A known part of Xβ: a column, an expression in columns, or an array. A spatial lag spreads it like the rest.
        dynamic
            For a balanced panel of `SAR` or `SDM`: add `tau`·y(t − 1) and `eta`·Wy(t − 1). The first period then only
            supplies those lags.
        learner
            A scikit-learn regressor, or a `CrossFit` of one, that learns the mean from the formula's columns. Its
            prediction from other folds of the rows, `learner`, is then the one covariate. It is not for panels.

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

    def _formula_has_random_entities(self, table: Table, entity: Hashable | None, effects: str | None) -> bool:
        """These models have no random term but a panel's intercept. Refuse any other."""
        name = type(self).__name__
        parts = table.parts
        terms = parse_random(parts.random) if parts.random else []
        if terms and (terms != [RandomTerm("1", (str(entity),))] or effects not in (None, "random")):
            raise InputError(
                f"The formula has {' + '.join(parts.random)}, and the only random effect that {name} has is an "
                "intercept for each entity of a panel: pass entity=, time= and effects='random'. ArealLM and PointLM "
                "take any random terms, in the formula or as random=. For fixed effects, write C(g)."
            )
        return bool(terms)

    def fit(
        self,
        method: str = "ml",
        *,
        cov_type: str | None = None,
        groups: Sequence[str] | PerRow = None,
        bandwidth: float | KNN | None = None,
        kernel: str = "triangular",
        correction: str | None = None,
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
            What the standard errors rest on. `"robust"` allows unequal variances, `"cluster"` also any correlation
            within `groups`, and `"hac"` any within a `bandwidth`. Without those, `"ml"` uses the `"expected"`
            information (the default up to 10,000 units) or the `"observed"`, and `"gmm"` is `"nonrobust"`.
        groups
            For `"cluster"`: a column, a list of two columns, or a label for each row. A panel's default is its entity.
        bandwidth
            For `"hac"`: a distance in the units of the CRS (metres for longitude and latitude), or `weights.KNN(k)` for
            each row's distance to its k-th nearest.
        kernel
            For `"hac"`, how a pair's weight falls with distance: `"triangular"`, `"uniform"`, `"epanechnikov"`,
            `"bisquare"` or `"parzen"`.
        correction
            For a dynamic panel, how the bias is removed: `"first-order"` (Yu, de Jong and Lee), `"exact"` for any
            number of periods, or `"none"`. The default is the first if T³ ≥ 300N, and otherwise the second.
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
        return self._fitted(
            EconometricResults,
            method=method,
            cov_type=cov_type,
            groups=groups,
            bandwidth=bandwidth,
            kernel=kernel,
            correction=correction,
            endogenous=endogenous,
            instruments=instruments,
            w_lags=w_lags,
            draws=draws,
            chains=chains,
            seed=seed,
            priors=priors,
        )


class OLS(EconometricModel):
    """The linear model y = Xβ + ε.

    Weights are optional, and serve the specification tests.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match, case_weights, offset, dynamic
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    learner
        As in `from_formula` too.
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
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match, case_weights, offset, dynamic
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    learner
        As in `from_formula` too.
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
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match, case_weights, offset, dynamic
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    learner
        As in `from_formula` too.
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
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match, case_weights, offset, dynamic
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    learner
        As in `from_formula` too.
    """

    _title = "spatial Durbin model"
    _lag = True
    _durbin = True


class SEM(EconometricModel):
    """The spatial error model, y = Xβ + u, with u = λMu + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match, case_weights, offset, dynamic
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    learner
        As in `from_formula` too.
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
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match, case_weights, offset, dynamic
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    learner
        As in `from_formula` too.
    """

    _title = "spatial Durbin error model"
    _error = True
    _durbin = True


class SAC(EconometricModel):
    """The model with a spatial lag and a spatial error, y = ρWy + Xβ + u, with u = λMu + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match, case_weights, offset, dynamic
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    learner
        As in `from_formula` too.
    """

    _title = "spatial lag and error model"
    _lag = True
    _error = True


class GNS(EconometricModel):
    """The general nesting model, y = ρWy + Xβ + WXγ + u, with u = λMu + ε.

    Parameters
    ----------
    endog
        The response, as an array or a Series.
    exog
        The design, as an array or a DataFrame. It must bring its own constant column.
    w, standardize, missing, durbin, w_error, fixed, entity, time, effects, match, case_weights, offset, dynamic
        As in `from_formula`, which takes a formula and a frame in place of the arrays.
    learner
        As in `from_formula` too.
    """

    _title = "general nesting spatial model"
    _lag = True
    _error = True
    _durbin = True


SXM = SDEM
SMC = GNS
