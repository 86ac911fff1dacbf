"""The specification of a model for areas."""

from collections.abc import Callable

import numpy as np

from .._typing import Array, Sparse
from ..covariances.areas import ArealStructure
from ..covariances.effects import spatial_effect
from ..errors import warn_unused
from ..families import Family
from ..fields.areal import ArealField, Areas
from ..fields.base import JointField
from ..fields.form import ModelForm
from ..inputs.groups import Grouping
from ..inputs.neighbours import Neighbours
from ..inputs.table import Rows, Table
from ..linalg.resolvent import standardized
from ..parameters import NUGGET, Values
from .covariance import CovarianceSpecification
from .estimability import estimable_form
from .lagged import STYLES


class ArealSpecification(CovarianceSpecification):
    """A regression on a graph, with a spatial effect that `cov` names. The keywords are the model's own."""

    features = frozenset({"links"})
    covariance: ArealStructure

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
        self._effect = spatial_effect(cov, weights.links, form.style, self._groups.partition)
        self._settle()
        self._read_parameters(fixed, start, [NUGGET] if nugget else [])
        if nugget and NUGGET in self.fixed:
            warn_unused("nugget=True", "fixed= holds ie")
        if negative_range and "range" not in self.free_names:
            warn_unused("negative_range=True", "no range is estimated")

    def _settle(self) -> None:
        table = self.table
        links = self.weights[0].links
        lags = standardized(links, self.form.style) @ table.x[:, self.form.lagged]
        self._adopt(estimable_form(self.form, table, self.form.columns(table.x, lags)))
        self.covariance = ArealStructure(
            self._cov,
            self._effect,
            links,
            self.form.style,
            self._groups,
            table.observed,
            self._negative_range,
            is_latent=self.family is not None,
        )

    def _adopt(self, form: ModelForm) -> None:
        self.form = form
        self.areas = self.areas_for(self.table.x, self.weights[0].links, [self.table.units])
        self.design = self.areas.trend

    def areas_for(self, x: Array, links: Sparse, batches: list[Rows]) -> Areas:
        """The model for the units in `batches`, which have these covariates and links."""
        if links is self.weights[0].links:
            groups = self._groups
            effect = self._effect
        else:
            groups = self.read_groups(batches)
            effect = spatial_effect(self._cov, links, self.form.style, groups.partition)
        w = standardized(links, self.form.style)
        trend = self.form.design(x, w @ x[:, self.form.lagged])
        return Areas(effect, w, groups, trend, self.form.without_lags(trend))

    @property
    def links(self) -> Sparse:
        return self.areas.links

    def field_on(self, areas: Areas, theta: Values, observed: Array) -> ArealField:
        return ArealField(areas, {**theta, NUGGET: self.covariance.nugget(theta)}, observed)

    def field(self, theta: Values) -> ArealField:
        return self.field_on(self.areas, theta, self.table.observed)

    def fields_for_likelihood(self, theta: Values) -> Callable[[Array], JointField]:
        """With random effects alone, the nugget's floor is so low that its precision would swamp theirs in rounding.

        Moving some of the noise into the nugget avoids that, and leaves their sum as it is.
        """
        if self._effect is not None:
            return self.field(theta).with_noise

        def field(noise: Array) -> JointField:
            moved = min(float(np.min(noise)) / 2, 1.0)
            return self.field({**theta, NUGGET: self.covariance.nugget(theta) + moved}).with_noise(noise - moved)

        return field

    def facts(self) -> dict[str, str]:
        return {
            "Covariance": self._cov,
            "Weights": STYLES[self.form.style],
            "Partition": ":".join(self.grouping.partition),
        }
