"""The specifications of the econometric models: a cross-section, and a panel."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..errors import InputError
from ..fields.autoregressive import Lattice
from ..fields.form import ModelForm
from ..inputs import neighbours
from ..inputs.neighbours import Neighbours
from ..inputs.panel import Panel
from ..inputs.precisions import check_observed_rows
from ..inputs.table import Table
from ..linalg.sparse import row_sums
from ..parameters import parameter_values
from .base import Specification
from .estimability import check_response_varies, estimable_form
from .panel_effects import PanelArrays, PanelEffects, in_each_period


class LatticeSpecification(Specification):
    """y = ρWy + Xβ + WXγ + u with u = λMu + ε, or the part of that which `lattice.form` has."""

    features = frozenset({"links", "autoregression"})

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

    def check_response(self) -> None:
        """Refuse a constant response, or only warn of it if there is no variance to estimate."""
        is_all_fixed = {*self.spatial_names, "sigma2"} <= set(self.fixed)
        check_response_varies(self.table.y, self.table.response_name, is_all_fixed)

    def on_default_weights(self) -> Lattice:
        """For a model that was given no weights: its design on the default ones."""
        links = Neighbours(neighbours.choose(None, self.table), self.table, self.form.style).links
        return Lattice(self.form, self.unit_values, links)


class PanelSpecification(LatticeSpecification):
    """That model in each period, with effects. The lattice holds the entities.

    Attributes
    ----------
    full_form
        The form with all the formula's columns, including those that the effects absorb.
    """

    features = LatticeSpecification.features | {"periods"}

    def __init__(
        self,
        table: Table,
        lattice: Lattice,
        weights: list[Neighbours],
        fixed: object,
        panel: Panel,
        effects: PanelEffects,
    ) -> None:
        self.panel = panel
        self.effects = effects
        self.full_form = lattice.form
        super().__init__(table, lattice, weights, fixed)

    @property
    def cells(self) -> Array:
        """Entities × periods: the table's units."""
        return self.panel.cells.T

    def arrays(self, design: Array | None = None, offset: Array | float = 0.0) -> PanelArrays:
        """The data by entity and period, perhaps with another design for the units and more offset."""
        values = self.unit_values
        cells = self.cells
        design = self.design if design is None else design
        return PanelArrays(
            design[cells], self.table.y[cells], (values.offset + offset)[cells], values.case_weights[cells]
        )

    def columns(self, form: ModelForm) -> Array:
        """[X, WX] for the table's units, with each period lagged on its own."""
        lags = np.empty((self.cells.size, len(form.lagged)))
        lags[self.cells] = in_each_period(self.lattice.w.w, self.table.x[:, form.lagged][self.cells])
        return form.columns(self.table.x, lags)

    def _adopt(self, form: ModelForm) -> None:
        super()._adopt(form)
        self._design = form.basis.working(self.columns(form))

    @property
    def design(self) -> Array:  # type: ignore[override]
        return self._design

    def _settle(self) -> None:
        self._check_period_effects()
        form = self.form
        reserved = tuple(self.spatial_names)
        if self.effects.kind == "random":
            self._adopt(estimable_form(form, self.table, self.columns(form), reserved))
            return
        varies = np.ptp(self.table.x, axis=0) > 0  # the effects absorb the intercept, which needs no warning
        form = replace(form, plain=form.plain[varies[form.plain]], lagged=form.lagged[varies[form.lagged]])
        columns = self.columns(form)
        within = np.empty(columns.shape)
        within[self.cells] = self.effects.removed(columns[self.cells])
        is_absorbed = np.linalg.norm(within, axis=0) <= 1e-12 * np.linalg.norm(columns, axis=0)
        within[:, is_absorbed] = 0.0
        self._adopt(estimable_form(form, self.table, columns, reserved, within))

    def _check_period_effects(self) -> None:
        resolvents = {"rho": self.lattice.w, "lambda": self.lattice.m}
        sums_to_one = all(np.allclose(row_sums(resolvents[name].w), 1) for name in self.spatial_names)
        if self.effects.by_period and not sums_to_one:
            raise InputError(
                "Period effects can be removed only if every row of the weights sums to one. Use standardize='row' "
                f"without islands, or put C({self.panel.time}) in the formula and pass effects='individual' or "
                "'random'."
            )
