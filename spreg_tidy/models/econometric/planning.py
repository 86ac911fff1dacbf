"""Which model each row of new data is predicted under."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._typing import Array, Sparse
from ...fields.autoregressive import AutoregressiveField, Lattice
from ...fields.base import Field
from ...fields.windows import WindowField, Windows, make_windows
from ...predictors.base import Task
from ...predictors.engine import Part, Theta
from ..planning import GraphPlanner


def field_at(lattice: Lattice, theta: Theta, observed: Array) -> AutoregressiveField:
    lattice.check(theta["rho"], theta["lambda"])
    return AutoregressiveField(lattice, theta["rho"], theta["lambda"], theta["sigma2"], observed)


class EconometricPlanner(GraphPlanner):
    """New units join the graph together, or one at a time through windows."""

    def __init__(self, results: Any) -> None:
        self._lattice: Lattice = results._lattice
        super().__init__(results, results.model._weights, linked=self._lattice.recipe.spatial)

    def structure(self, x: Array, links: list[Sparse], rows: Any) -> Lattice:
        fitted = self._lattice
        links = links or [sp.csr_array((len(x),) * 2)]
        if all(a is b for a, b in zip(links, (fitted.w_links, fitted.m_links), strict=False)):
            return fitted if np.array_equal(x, fitted.x) else fitted.with_recipe(fitted.recipe, x)
        return Lattice(fitted.recipe, x, *links)

    def field(self, structure: Lattice, theta: Theta, observed: Array) -> Field:
        return field_at(structure, theta, observed)

    def alone(self, base: Lattice, x: Array, y: Array, labels: pd.Index, slots: Array) -> Iterator[Part] | None:
        if base.recipe.style == "spectral":  # each new unit rescales all of W, which is no low-rank change
            return None
        w, *m = (extension.additions() for extension in self.extensions)
        batches = make_windows(base, x, w, m[0] if m else None)
        return (self._part(base, windows, y, labels, slots[part]) for part, windows in batches)

    @staticmethod
    def _part(base: Lattice, windows: Windows, y: Array, labels: pd.Index, slots: Array) -> Part:
        def task(theta: Theta) -> Task:
            field = WindowField(windows, field_at(base, theta, ~np.isnan(y)))
            if base.recipe.style is None:
                field.check()
            return Task(field, windows.targets, labels, base.recipe.basis)

        return Part(slots, task, y)
