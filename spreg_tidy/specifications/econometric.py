"""The specification of an econometric model for a cross-section."""

import numpy as np

from .._typing import Array
from ..errors import InputError
from ..fields.autoregressive import Lattice
from ..fields.form import ModelForm
from ..inputs import neighbours
from ..inputs.neighbours import Neighbours
from ..inputs.precisions import check_observed_rows
from ..inputs.table import Table
from ..parameters import Values, parameter_values
from .base import Specification
from .estimability import check_response_varies, estimable_form
from .panel_effects import NO_EFFECTS, UnitData
from .period_graphs import PeriodGraphs


class LatticeSpecification(Specification):
    """y = ρWy + Xβ + WXγ + u with u = λMu + ε, or the part of that which `lattice.form` has."""

    features = frozenset({"links", "autoregression"})
    effects = NO_EFFECTS

    def __init__(self, table: Table, lattice: Lattice, weights: list[Neighbours], fixed: object) -> None:
        self.table = table
        self.lattice = lattice
        self.form = lattice.form
        self.weights = weights
        self.start = {}
        check_observed_rows(table)
        self.fixed = parameter_values(fixed, [*self.spatial_names, "sigma2"], "fixed")
        if self.fixed.get("sigma2", 1.0) <= 0:
            raise InputError(f"fixed gives sigma2 = {self.fixed['sigma2']}. A variance must be positive.")
        self._settle()
        self.lattice.check(self.fixed.get("rho", 0.0), self.fixed.get("lambda", 0.0))

    @property
    def spatial_names(self) -> list[str]:
        """Those of ρ and λ that the model has."""
        return [name for name, is_present in (("rho", self.form.lag), ("lambda", self.form.error)) if is_present]

    def _settle(self) -> None:
        if self.table.has_learner:  # its covariate changes with the responses
            self.lattice = self.lattice.with_form(self.form, self.unit_values)
        self._adopt(estimable_form(self.form, self.table, self.lattice.columns(), tuple(self.spatial_names)))

    def _adopt(self, form: ModelForm) -> None:
        self.form = form
        self.lattice = self.lattice.with_form(form)

    @property
    def design(self) -> Array:  # type: ignore[override]
        return self.lattice.design

    @property
    def added_offset(self) -> Array:
        return np.zeros(len(self.table.y))

    @property
    def has_offset_column(self) -> bool:
        return self.form.has_offset

    @property
    def graphs(self) -> PeriodGraphs:
        """The weights in the form that serves cross-sections and panels alike."""
        return PeriodGraphs.of_cross_section(self.lattice)

    @property
    def data(self) -> UnitData:
        values = self.unit_values
        return UnitData(self.design, self.table.y, values.offset, values.case_weights)

    def data_at(self, theta: Values) -> UnitData:
        """The data with whatever these parameters make a known part of the mean."""
        return self.data

    def check_response(self) -> None:
        """Refuse a constant response, or only warn of it if there is no variance to estimate."""
        is_all_fixed = {*self.spatial_names, "sigma2"} <= set(self.fixed)
        check_response_varies(self.table.y, self.table.response_name, is_all_fixed)

    def on_default_weights(self) -> Lattice:
        """For a model that was given no weights: its design on the default ones."""
        links = Neighbours(neighbours.choose(None, self.table), self.table, self.form.style).links
        return Lattice(self.form, self.unit_values, links)
