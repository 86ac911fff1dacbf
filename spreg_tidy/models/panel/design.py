"""A panel's design, less what its effects absorb."""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from ...errors import InputError
from ...fields.autoregressive import Lattice, Recipe
from ...inputs.panel import Panel
from ...inputs.table import Table
from ...linalg.sparse import row_sums
from ..estimability import estimable_recipe
from .likelihood import Effects, times


def columns(lattice: Lattice, table: Table, panel: Panel) -> Array:
    """[X, WX] for the table's units, with each period lagged on its own."""
    recipe = lattice.recipe
    cells = panel.cells.T
    lags = np.empty((cells.size, len(recipe.lagged)))
    lags[cells] = times(lattice.w.w, table.x[:, recipe.lagged][cells])
    return recipe.columns(table.x, lags)


def settle(lattice: Lattice, table: Table, panel: Panel, effects: Effects, reserved: list[str]) -> Recipe:
    """The recipe that can be estimated beside the effects."""
    recipe = lattice.recipe
    used = [resolvent for resolvent, on in ((lattice.w, recipe.lag), (lattice.m, recipe.error)) if on]
    if effects.by_period and not all(np.allclose(row_sums(resolvent.w), 1) for resolvent in used):
        raise InputError(
            "Period effects can be removed only if every row of the weights sums to one. Use standardize='row' "
            f"without islands, or put C({panel.time}) in the formula and pass effects='individual' or 'random'."
        )
    if effects.kind == "random":
        return estimable_recipe(recipe, table, columns(lattice, table, panel), tuple(reserved))

    varies = np.ptp(table.x, axis=0) > 0  # the effects absorb the intercept, which needs no warning
    recipe = replace(recipe, plain=recipe.plain[varies[recipe.plain]], lagged=recipe.lagged[varies[recipe.lagged]])
    whole = columns(lattice.with_recipe(recipe), table, panel)
    left = np.empty(whole.shape)
    left[panel.cells.T] = effects.removed(whole[panel.cells.T])
    left *= np.linalg.norm(left, axis=0) > 1e-12 * np.linalg.norm(whole, axis=0)
    return estimable_recipe(recipe, table, whole, tuple(reserved), left)
