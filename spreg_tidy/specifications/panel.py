"""The specifications of panel models, static and dynamic."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._typing import Array
from ..errors import DataWarning, InputError, count, examples, warn
from ..fields.autoregressive import Lattice
from ..fields.form import ModelForm
from ..inputs import neighbours
from ..inputs.initial_period import initial_responses
from ..inputs.neighbours import Neighbours
from ..inputs.panel import Panel
from ..inputs.table import Table
from ..parameters import Values
from . import panel_checks
from .dynamics import TIME_LAGS, Dynamics
from .econometric import LatticeSpecification
from .estimability import estimable_form
from .panel_effects import EffectsRegression, PanelEffects, UnitData
from .period_graphs import Layout, PeriodGraphs


class PanelSpecification(LatticeSpecification):
    """The model of a cross-section in each period, with effects. The lattice holds the entities.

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
        panel_checks.warn_of_bridges(self)
        panel_checks.warn_of_level(self)
        panel_checks.warn_of_lagged_response(self)
        for name, one in (("rho", self.graphs.w), ("lambda", self.graphs.m)):
            if (
                not self.layout.is_balanced
                and self.fixed.get(name, 0.0) < 0
                and self.fixed[name] <= one.resolvent.lower
            ):
                raise InputError(
                    f"In an unbalanced panel {name} must be above {one.resolvent.lower:.4g}. Fix it higher."
                )

    @property
    def graphs(self) -> PeriodGraphs:
        return self._graphs

    @property
    def layout(self) -> Layout:
        return self._graphs.layout

    def columns(self, form: ModelForm) -> Array:
        """[X, WX] for the table's units, with each period lagged on its own."""
        return form.columns(self.table.x, self.graphs.w.lag(self.table.x[:, form.lagged]))

    def _adopt(self, form: ModelForm) -> None:
        super()._adopt(form)
        self._design = form.basis.working(self.columns(form))

    @property
    def design(self) -> Array:  # type: ignore[override]
        return self._design

    def on_default_weights(self) -> Lattice:
        entities = self.panel.cross_section(self.table)
        links = Neighbours(neighbours.choose(None, entities), entities, self.form.style).links
        return Lattice(self.form, self.lattice.values, links)

    def beyond_fixed_effects(self, values: Array) -> Array:
        """What the fixed effects cannot absorb of the observed units' values."""
        return EffectsRegression(self.effects.fixed, self.layout, self.table.observed * 1.0).residuals(values)

    def _settle(self) -> None:
        self._graphs = PeriodGraphs(self.lattice, self._informed_layout())
        form = self.form
        reserved = tuple(self.spatial_names)
        if self.effects.is_random:
            self._adopt(estimable_form(form, self.table, self.columns(form), reserved))
            return
        varies = np.ptp(self.table.x, axis=0) > 0  # the effects absorb the intercept, which needs no warning
        form = replace(form, plain=form.plain[varies[form.plain]], lagged=form.lagged[varies[form.lagged]])
        columns = self.columns(form)
        within = self.beyond_fixed_effects(columns).copy()
        seen = self.table.observed
        is_absorbed = np.linalg.norm(within[seen], axis=0) <= 1e-12 * np.linalg.norm(columns, axis=0)
        within[:, is_absorbed] = 0.0
        self._adopt(estimable_form(form, self.table, columns, reserved, within))

    def _informed_layout(self) -> Layout:
        """The layout without the entities whose fixed effect no response tells."""
        panel = self.panel
        period, entity = np.nonzero(panel.cells >= 0)
        by_unit = np.argsort(panel.cells[period, entity])
        period = period[by_unit]
        entity = entity[by_unit]
        layout = Layout(entity, period, np.ones(len(entity), bool), (len(panel.entities), len(panel.periods)))
        is_seen = layout.grid(self.table.observed)
        self._refuse_unknown_effects(is_seen)
        is_informed = is_seen.sum(axis=1) > 0
        if not self.effects.fixed.by_entity or is_informed.all():
            return layout
        warn(
            f"There is no response for {examples(panel.entities[~is_informed])} in {panel.entity!r}, and so no fixed "
            f"effect. The fit leaves out their {count((~is_informed[entity]).sum(), 'row')}, which are predicted as "
            "those of new entities are.",
            DataWarning,
        )
        return replace(layout, linked=is_informed[entity])

    def _refuse_unknown_effects(self, is_seen: Array) -> None:
        """`is_seen` marks the responses among entities × periods."""
        panel = self.panel
        if self.effects.by_entity and is_seen.sum(axis=1).max() < 2:
            raise InputError(
                f"No value of {panel.entity!r} has responses in two periods, so the entities' effects cannot be told "
                "from the errors. Check entity= and time=, or pass effects='time'."
            )
        is_empty = ~is_seen.any(axis=0)
        if self.effects.by_period and is_empty.any():
            raise InputError(
                f"There is no response in {examples(panel.periods[is_empty])}, so that period's fixed effect is "
                "unknown. Drop it, or use effects='individual' or 'random'."
            )
        if self.effects.kind == "twoways" and not is_seen.all():
            seen = sp.csr_array(is_seen.astype(float))
            parts, part = connected_components(seen.T @ seen, directed=False)
            if parts > 1:
                raise InputError(
                    f"No entity ties the periods {examples(panel.periods[part == part[-1]])} to the others, so their "
                    "effects cannot be told from the entities'. Fit each set alone, or use one kind of effect."
                )


class DynamicSpecification(PanelSpecification):
    """A panel whose mean has τy(t − 1) + ηWy(t − 1) too. Its units begin with the second period."""

    def _settle(self) -> None:
        initial = initial_responses(self.table, self.panel)
        super()._settle()
        if self.effects.by_period and not self.graphs.keeps_constants:
            raise InputError(
                "A dynamic panel with period effects needs weights whose rows all sum to one. Use standardize='row' "
                f"without islands. With very many entities, C({self.panel.time}) in the formula serves nearly as well."
            )
        panel_checks.warn_of_dummies(self)
        self.dynamics = Dynamics(self.graphs, initial, self.table.y)

    @property
    def spatial_names(self) -> list[str]:
        return [*super().spatial_names, *TIME_LAGS]

    def data_at(self, theta: Values) -> UnitData:
        data = self.data
        return data._replace(offset=data.offset + self.dynamics.columns @ [theta[name] for name in TIME_LAGS])

    def hiding(self, units: Array) -> NoReturn:
        raise InputError(
            "A dynamic panel cannot be refitted without some responses, since they are the next period's covariates. "
            "Fit it to the earlier periods, forecast the later ones with augment, and score them with "
            "validate_predictions."
        )
