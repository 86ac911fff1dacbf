"""Plans for the models for areas."""

import pandas as pd
import scipy.sparse as sp

from ..._typing import Array, Sparse
from ...errors import AmbiguousRowsError, NoPlaceError
from ...fields.areal import Areas
from ...fields.base import Field
from ...fields.unit_values import UnitValues
from ...inputs.table import Rows
from ...parameters import Values
from ...predictors.engine import Plan
from ...specifications.areas import ArealSpecification
from ..fit import BaseFit
from .graph import GraphPlanner


class ArealPlanner(GraphPlanner[Areas]):
    """`noise` is that of a generalised model's working data."""

    def __init__(self, fit: BaseFit, specification: ArealSpecification, noise: Array | None, linked: bool) -> None:
        super().__init__(fit, linked)
        self._specification = specification
        self._noise = noise

    def layout(self, values: UnitValues, links: list[Sparse], rows: list[Rows]) -> Areas:
        specification = self._specification
        w = links[0] if links else sp.csr_array((len(values), len(values)))
        if w is specification.weights[0].links and values.equals(specification.unit_values):
            return specification.areas
        return specification.areas_for(values, w, rows)

    def field(self, layout: Areas, theta: Values, observed: Array) -> Field:
        return self._specification.field_on(layout, theta, observed, self._noise)


def plan_areas(
    fit: BaseFit,
    specification: ArealSpecification,
    noise: Array | None,
    newdata: pd.DataFrame | None,
    w: object,
    y_obs: object,
    units: str,
) -> Plan:
    """In a model with random effects alone, rows that have no place are new members of their groups."""
    try:
        return ArealPlanner(fit, specification, noise, linked=True).plan(newdata, w, y_obs, units)
    except NoPlaceError as error:
        covariance = specification.covariance
        is_grouped_only = covariance.effect is None and not len(specification.form.lagged) and bool(covariance.random)
        was_meant_placed = (
            w is not None or y_obs is not None or units == "same" or isinstance(error, AmbiguousRowsError)
        )
        if was_meant_placed or not is_grouped_only:
            raise
    return ArealPlanner(fit, specification, noise, linked=False).plan(newdata, None, None, units)
