"""What the linear and generalised models for points and areas share."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Seed
from ..covariances.areas import COVARIANCES
from ..covariances.component import Summand
from ..covariances.functions import correlation_function
from ..covariances.terms import CovarianceLike, Expression
from ..errors import InputError, check_choice, check_count, check_flag, examples, generator
from ..families import Family
from ..fields.form import ModelForm
from ..fields.points import APPROXIMATE
from ..inputs import frames, neighbours, precisions
from ..inputs.areas import AreaGraph, declare_label
from ..inputs.calendar import Calendar
from ..inputs.censoring import refuse_flags
from ..inputs.coordinates import Coordinates
from ..inputs.covariance_columns import CovarianceColumns
from ..inputs.groups import Grouping, RandomTerm
from ..inputs.learned_table import table_for
from ..inputs.neighbours import Neighbours
from ..inputs.rules import LinkRule
from ..inputs.source import Source
from ..inputs.table import CENSORED, Table
from ..memory import room_for_draws
from ..parameters import NUGGET
from ..specifications.approximations import chosen_approximation
from ..specifications.area_rows import AreaRowsSpecification
from ..specifications.areas import ArealSpecification
from ..specifications.covariance import CovarianceSpecification
from ..specifications.lagged import lagged_columns
from ..specifications.points import PointSpecification
from ..tidiers.augment import simulation_frame
from .base import Endog, Model, PerRow


class CovarianceModel(Model):
    """A regression whose errors have a spatial covariance.

    A generalised model sets `_family`, `_trials` and `_censored` before the constructor for points or areas runs.
    """

    _family: Family | None = None
    _trials: PerRow = None
    _censored: PerRow = None

    def _read_table(
        self, source: Source, offset: PerRow, case_weights: PerRow, known_variance: PerRow, learner: Any
    ) -> Table:
        """The table, to which every number that describes the response has been declared."""
        table = table_for(source, learner)
        is_exposure = self._family is not None and self._family.has_exposure
        table.add_numbers("offset", offset, source.scope, "offset", optional=is_exposure)
        precisions.declare(table, precisions.CASE_WEIGHTS, case_weights, source.scope)
        precisions.declare(table, precisions.KNOWN_VARIANCE, known_variance, source.scope)
        if self._family is not None:
            table.add_numbers("trials", self._trials, source.scope, "trials", optional=True)
            refuse_flags(self._censored)
            table.add_numbers(CENSORED, self._censored, source.scope, CENSORED, may_be_blank=True)
            self._trials = None  # the table has its own copies
            self._censored = None
        return table

    def _finish(self, specification: CovarianceSpecification, **arguments: object) -> None:
        specification.check_responses()
        declared = specification.table.declared
        keys = ["offset", precisions.CASE_WEIGHTS, precisions.KNOWN_VARIANCE]
        if self._family is not None:
            arguments["family"] = self._family.name
            keys = ["offset", "trials", CENSORED]
        self._adopt(specification, **{key: declared.get(key) for key in keys}, **arguments)

    @classmethod
    def simulate_from(
        cls,
        data: pd.DataFrame,
        params: Mapping[str, float],
        *,
        mean: PerRow = 0.0,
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
        from_formula = getattr(cls, "from_formula")  # noqa: B009 (each family declares its own, and so may a user's)
        model = from_formula("_simulated ~ 0", data, fixed={NUGGET: 0.0, **params}, offset=mean, **options)
        specification = model.__spreg_specification__()
        assert isinstance(specification, CovarianceSpecification)
        if specification.free_names:
            lacking = examples(specification.free_names, 20)
            raise InputError(f"To simulate, every parameter needs a value. Add {lacking} to params.")
        if isinstance(specification, PointSpecification) and not specification.covariance.random:
            specification = specification.approximated(chosen_approximation(None, len(specification.sites), False))
        with room_for_draws("size=", size, len(data)):
            draws = np.full((len(data), size), np.nan)
            draws[specification.table.rows] = specification.draw(
                specification.fixed, np.zeros(0), generator(seed), size
            )
            return simulation_frame(draws, data.index)


class PointModel(CovarianceModel):
    """What the linear and generalised models for points share."""

    _memory_advice = APPROXIMATE

    def __init__(
        self,
        endog: Endog,
        exog: ArrayLike | None,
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
    ) -> None:
        check_flag("anisotropy", anisotropy, "To set the ellipse, pass fixed={'rotate': ..., 'scale': ...}.")
        source = self._source(endog, exog)
        expression = Expression(cov, bool(anisotropy))
        if learner is not None and expression.slopes:
            raise InputError(
                "A slope that varies departs from the formula's own slope, and with learner= there is none. Give the "
                "learner the coordinates as covariates, and it will find such an interaction itself."
            )
        table = self._read_table(source, offset, case_weights, known_variance, learner)
        grouping = Grouping(table, random, partition, source.scope)
        coordinates = Coordinates(table, coords, source.scope, optional=not expression.uses_coordinates)
        columns = CovarianceColumns(table, [*expression.columns, *expression.slopes.values()], source.scope)
        table.select(missing, geometry=coordinates.from_geometry)
        self._finish(
            PointSpecification(
                table, grouping, self._family, coordinates, columns, expression, fixed=fixed, start=start
            ),
            cov=expression.written if isinstance(cov, Summand) else correlation_function(cov),
            coords=[value for key, value in table.declared.items() if key.startswith("coords")] or None,
            random=copy.copy(random),
            partition=partition,
            anisotropy=anisotropy,
            missing=missing,
        )


class ArealModel(CovarianceModel):
    """What the linear and generalised models for areas share."""

    def __init__(
        self,
        endog: Endog,
        exog: ArrayLike | None,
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
    ) -> None:
        check_flag("nugget", nugget, "To set the nugget, pass fixed={'ie': ...}.")
        if isinstance(cov, Summand):
            raise InputError(f"cov={cov!r} depends on distances, and this model has links. Use PointLM or PointGLM.")
        if isinstance(cov, str):
            cov = cov.lower()
        check_choice("cov", cov, COVARIANCES)
        source = self._source(endog, exog)
        table = self._read_table(source, offset, case_weights, known_variance, learner)
        links = neighbours.choose(w, table)
        neighbours.check_match(match, [links])
        options: dict[str, Any] = {"cov": cov, "negative_range": negative_range, "fixed": fixed, "start": start}
        _check_area_arguments(area, time, cov, durbin, partition)
        specification: ArealSpecification
        if area is None:
            grouping = Grouping(table, random, partition, source.scope)
            table.select(missing, geometry=isinstance(links, LinkRule))
            weights = Neighbours(links, table, standardize, match=match)
            _warn_of_links(weights, cov)
            lagged = lagged_columns(table, durbin if durbin else False, standardize)
            form = ModelForm(False, False, standardize, np.arange(table.x.shape[1]), lagged)
            specification = ArealSpecification(table, grouping, self._family, weights, form, nugget=nugget, **options)
        else:
            area = declare_label(table, area, "area")
            time = None if time is None else declare_label(table, time, "time")
            # BYM2's independent part belongs to an area in a period. With several rows there, it is no nugget.
            cell = (area,) if time is None else (area, time)
            is_repeated = frames.with_levels(table.data, cell)[list(cell)].dropna().duplicated().any()
            more = [RandomTerm("1", cell)] if cov == "bym2" and is_repeated else []
            grouping = Grouping(table, random, None, source.scope, *more)
            table.select(missing)
            graph = AreaGraph(table, area, links, standardize, match)
            weights = graph.neighbours
            _warn_of_links(weights, cov)
            calendar = None if time is None else Calendar(time, table.units.labels(time))
            form = ModelForm(False, False, standardize, np.arange(table.x.shape[1]), np.arange(0))
            specification = AreaRowsSpecification(
                table, grouping, self._family, graph, calendar, form, nugget=nugget, **options
            )
        self._finish(
            specification,
            w=weights.source,
            cov=cov,
            standardize=standardize,
            nugget=specification.weighs_nugget if specification.is_weighted else nugget,
            negative_range=negative_range,
            durbin=copy.copy(durbin),
            random=copy.copy(random),
            partition=partition,
            missing=missing,
            match=match,
            area=area,
            time=time,
        )


def _check_area_arguments(area: object, time: object, cov: str, durbin: object, partition: object) -> None:
    if area is None:
        if time is not None:
            raise InputError("time= lets each area's effect change over periods, and so needs area= too. Pass both.")
        return
    if durbin is not False and durbin is not None:
        raise InputError(
            "durbin= lags a covariate over rows, and with area= the weights link areas. Compute the lag of the areas' "
            "means, and merge it into the data as a column."
        )
    if partition is not None:
        raise InputError("area= takes no partition. Cut the links between its levels instead.")
    if cov == "none" and time is not None:
        raise InputError(
            "time= concerns the spatial effect, and cov='none' has none. For areas that are independent of each other, "
            "pass cov='leroux' and fixed={'range': 0}."
        )


def _warn_of_links(weights: Neighbours, cov: str) -> None:
    weights.warn_of_copies()
    weights.warn_of_islands("a variance of their own, `extra`" if cov in ("car", "sar") else "no neighbour's help")
