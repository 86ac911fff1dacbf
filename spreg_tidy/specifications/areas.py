"""The specification of a model for areas, which has one row for each."""

from collections.abc import Callable

import numpy as np

from .._typing import Array, Sparse
from ..covariances.areas import ArealStructure
from ..covariances.effects import Effect, Scaled, spatial_effect
from ..covariances.sites import Groups
from ..errors import InputError, warn_unused
from ..families import Family
from ..fields.areal import ArealField, Areas
from ..fields.base import JointField
from ..fields.form import ModelForm
from ..fields.sparse import SparseField
from ..fields.unit_values import UnitValues
from ..inputs.groups import Grouping
from ..inputs.neighbours import Neighbours
from ..inputs.table import Rows, Table
from ..linalg.resolvent import standardized
from ..parameters import NUGGET, Values
from .covariance import CovarianceSpecification
from .estimability import estimable_form
from .lagged import STYLES

WITH_INNOVATIONS = ("car", "sar", "leroux")


class ArealSpecification(CovarianceSpecification):
    """A regression on a graph, with a spatial effect that `cov` names. The keywords are the model's own.

    Attributes
    ----------
    weighs_nugget
        Whether any case weights divide the nugget. Without one, they divide the spatial effect's innovations.
    """

    features = frozenset({"links"})
    covariance: ArealStructure
    weighs_nugget = True

    def __init__(
        self,
        table: Table,
        grouping: Grouping,
        family: Family | None,
        weights: Neighbours,
        form: ModelForm,
        *,
        cov: str,
        nugget: bool,
        negative_range: bool,
        fixed: object,
        start: object,
    ) -> None:
        super().__init__(table, grouping, family)
        self.weights = [weights]
        self.form = form
        self._cov = cov
        self._negative_range = negative_range
        self._groups = self.read_groups([table.units])
        self._effect = self._own_effect()
        self._settle()
        self._read_parameters(fixed, start, [NUGGET] if nugget else [])
        if self.is_weighted and self.fixed.get(NUGGET) == 0:
            self._weigh_innovations()
        if nugget and NUGGET in self.fixed:
            warn_unused("nugget=True", "fixed= holds ie")
        if negative_range and ("range" not in self.free_names or cov == "leroux"):
            warn_unused("negative_range=True", "no range that can be negative is estimated")

    def _weigh_innovations(self) -> None:
        if self._cov not in WITH_INNOVATIONS:
            raise InputError(
                f"case_weights= divides the variance of a nugget or of an innovation, and cov={self._cov!r} without a "
                "nugget has neither. Pass nugget=True."
            )
        self.weighs_nugget = False
        self._effect = self._own_effect()
        self._settle()

    def _own_effect(self) -> Effect | None:
        return self._effect_on(self.weights[0].links, self._groups, self.unit_values)

    def _effect_on(self, links: Sparse, groups: Groups, values: UnitValues) -> Effect | None:
        weights = None if self.weighs_nugget else values.case_weights
        return spatial_effect(self._cov, links, self.form.style, groups.partition, weights)

    @property
    def _row_links(self) -> Sparse:
        """The raw links among the rows."""
        return self.weights[0].links

    def _settle(self) -> None:
        table = self.table
        lags = standardized(self._row_links, self.form.style) @ table.x[:, self.form.lagged]
        self._adopt(estimable_form(self.form, table, self.form.columns(table.x, lags)))
        self.covariance = ArealStructure(
            self._cov,
            self._effect,
            self.weights[0].links,
            self.form.style,
            self._groups,
            table.observed,
            self._negative_range,
            is_latent=self.family is not None,
            nugget_weight=float(np.mean(1 / self.areas.case_weights[table.observed])),
        )

    def _adopt(self, form: ModelForm) -> None:
        self.form = form
        self.areas = self._areas(self._effect, self._row_links, self._groups, self.unit_values)
        self.design = self.areas.trend

    def _areas(self, effect: Effect | None, links: Sparse, groups: Groups, values: UnitValues) -> Areas:
        w = standardized(links, self.form.style)
        trend = self.form.design(values.x, w @ values.x[:, self.form.lagged])
        nugget_weights = values.case_weights if self.weighs_nugget else np.ones(len(values))
        return Areas(effect, w, groups, trend, self.form.without_lags(trend), nugget_weights, values.known_variance)

    def areas_for(self, values: UnitValues, links: Sparse, batches: list[Rows]) -> Areas:
        """The model for the units in `batches`, which have these values and links."""
        if links is self._row_links and np.array_equal(values.case_weights, self.unit_values.case_weights):
            return self._areas(self._effect, links, self._groups, values)
        groups = self.read_groups(batches)
        return self._areas(self._effect_on(links, groups, values), links, groups, values)

    @property
    def links(self) -> Sparse:
        return self.areas.links

    def _field_without_noise(self, areas: Areas, theta: Values, observed: Array) -> ArealField:
        return ArealField(areas, {**theta, NUGGET: self.covariance.nugget_beside(areas.spatial, theta)}, observed)

    def field_on(self, areas: Areas, theta: Values, observed: Array, noise: Array | None) -> SparseField:
        """The observed units have their known variances, or else this `noise`."""
        if noise is None and areas.known_variance[observed].any():
            noise = areas.known_variance[observed]
        return self._field_without_noise(areas, theta, observed).with_noise(noise)

    def field(self, theta: Values, noise: Array | None = None) -> SparseField:
        return self.field_on(self.areas, theta, self.table.observed, noise)

    def fields_for_likelihood(self, theta: Values) -> Callable[[Array], JointField]:
        return self._fields_for_likelihood(self.areas, self.table.observed, theta)

    def _fields_for_likelihood(self, areas: Areas, observed: Array, theta: Values) -> Callable[[Array], JointField]:
        """A nugget's floor can be so low that its precision would swamp that of the other effects in rounding.

        Moving some of the noise into the nugget avoids that, and leaves their sum as it is.
        """
        if areas.spatial is not None and not 0 < areas.spatial.least_nugget < Scaled.least_nugget:
            return self._field_without_noise(areas, theta, observed).with_noise
        weights = areas.case_weights[observed]
        nugget = self.covariance.nugget_beside(areas.spatial, theta)

        def field(noise: Array) -> JointField:
            moved = min(float(np.min(noise * weights)) / 2, np.inf if self.family is None else 1.0)
            return self.field_on(areas, {**theta, NUGGET: nugget + moved}, observed, noise - moved / weights)

        return field

    def facts(self) -> dict[str, str]:
        return {
            "Covariance": self._cov,
            "Weights": "" if self._cov == "leroux" else STYLES[self.form.style],
            "Partition": ":".join(self.grouping.partition),
        }
