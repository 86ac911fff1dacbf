"""Plans for the econometric models."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from ..._typing import Array, Sparse
from ...fields.autoregressive import AutoregressiveField, Lattice
from ...fields.dense_autoregressive import autoregressive_field
from ...fields.unit_values import UnitValues
from ...fields.windows import WindowField, Windows, make_windows
from ...inputs.table import Rows
from ...parameters import Values
from ...predictors.base import Task
from ...predictors.engine import Part
from ..fit import BaseFit
from .graph import GraphPlanner, Units


def field_on(lattice: Lattice, theta: Values, observed: Array) -> AutoregressiveField:
    """The field on a lattice that may not be the fit's, and so may not allow these parameters."""
    lattice.check(theta["rho"], theta["lambda"])
    return autoregressive_field(lattice, theta["rho"], theta["lambda"], theta["sigma2"], observed)


class LatticePlanner(GraphPlanner[Lattice]):
    """New units join the graph together, or one at a time through windows."""

    adds_offset = False

    def __init__(
        self, fit: BaseFit, lattice: Lattice, kept_field: Callable[[Values], AutoregressiveField | None]
    ) -> None:
        super().__init__(fit, linked=lattice.form.spatial)
        self._lattice = lattice
        self._kept_field = kept_field

    def layout(self, values: UnitValues, links: list[Sparse], rows: list[Rows]) -> Lattice:
        own = self._lattice
        if not links:
            return Lattice(own.form, values, sp.csr_array((len(values), len(values))))
        if all(weights.gives_fitted_weights(one) for weights, one in zip(self._weights, links, strict=True)):
            return own if values.equals(own.values) else own.with_form(own.form, values)
        return Lattice(own.form, values, *links)

    def field(self, layout: Lattice, theta: Values, observed: Array) -> AutoregressiveField:
        return field_on(layout, theta, observed)

    def target_cost(self, layout: Lattice) -> int:
        return layout.w.n if layout.is_dense else 0

    def one_at_a_time(self, base: Units[Lattice], values: UnitValues, positions: Array) -> Iterator[Part] | None:
        # Under either, each new unit rescales all of W, which is no low-rank change.
        if base.layout.form.style == "spectral" or base.layout.is_dense:
            return None
        w, *m = (extension.additions() for extension in self.extensions)
        batches = make_windows(base.layout, values, w, m[0] if m else None)
        return (self._window_part(base, windows, positions[batch]) for batch, windows in batches)

    def _window_part(self, base: Units[Lattice], windows: Windows, positions: Array) -> Part:
        lattice = base.layout

        def task(theta: Values) -> Task:
            kept = self._kept_field(theta) if self._is_as_fitted(base) else None
            field = WindowField(windows, kept or self.field(lattice, theta, ~np.isnan(base.y)))
            if lattice.form.style is None:
                field.check()
            return Task(field, windows.targets, base.labels, lattice.form.field_basis)

        return Part(positions, task, base.y)

    def _is_as_fitted(self, base: Units[Lattice]) -> bool:
        """Whether the units have the fit's own links and covariates, and the same ones have a response."""
        return base.layout is self._lattice and np.array_equal(np.isnan(base.y), np.isnan(self.table.y))
