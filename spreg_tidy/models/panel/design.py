"""A panel's design, less what its effects absorb."""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from ...errors import InputError
from ...fields.autoregressive import Lattice, Recipe
from ...inputs.panel import Panel
from ...inputs.table import Table
from ...linalg.sparse import row_sums
from ..lags import estimable_recipe
from .likelihood import Effects, times


def settle(lattice: Lattice, table: Table, panel: Panel, effects: Effects, reserved: list[str]) -> tuple[Recipe, Array]:
    """The recipe that can be estimated, and its design for the table's units."""
    recipe, cells = lattice.recipe, panel.cells.T
    used = [resolvent for resolvent, on in ((lattice.w, recipe.lag), (lattice.m, recipe.error)) if on]
    if effects.by_period and not all(np.allclose(row_sums(resolvent.w), 1) for resolvent in used):
        raise InputError(
            "Period effects can be removed only if every row of the weights sums to one. Use standardize='row' "
            "without islands, or put C(time) in the formula."
        )

    def design(recipe: Recipe) -> Array:
        out = np.empty((cells.size, len(recipe.plain) + len(recipe.lagged)))
        out[cells] = np.concatenate(
            [table.x[cells][..., recipe.plain], times(lattice.w.w, table.x[cells][..., recipe.lagged])], axis=2
        )
        return out

    if effects.kind != "random":  # the intercept goes without saying
        varies = np.ptp(table.x, axis=0) > 0
        recipe = replace(recipe, plain=recipe.plain[varies[recipe.plain]], lagged=recipe.lagged[varies[recipe.lagged]])
    left = design(recipe)
    if effects.kind != "random":
        size = np.linalg.norm(left, axis=0)
        left[cells] = effects.removed(left[cells])
        left *= np.linalg.norm(left, axis=0) > 1e-12 * size
    recipe = estimable_recipe(recipe, table, left, tuple(reserved))
    return recipe, design(recipe)
