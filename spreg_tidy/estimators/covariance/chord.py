"""Approach the mode of the latent values without a new factorisation.

These are Newton's steps with a curvature that is factored already. Near the mode each gains some digits, and costs one
solve. The exact steps that follow then need one factorisation, and not three.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...families import Observations
from ...fields.base import JointField
from ...fields.noisy import NoisyField

MOST_STEPS = 12
MANY_ROWS = 300  # with fewer, a factorisation costs no more than a solve


def refined(
    observations: Observations, noise: Array, weighted: Callable[[Array], Array], before: Array, latent: Array
) -> Array:
    """Go on from Newton's step, which led from `before` to `latent`, with the same noise and parameters.

    `weighted` takes working data to their weighted residuals.
    """
    size = np.abs(latent - before).max()
    if len(latent) <= MANY_ROWS or size > 1:
        return latent
    for _ in range(MOST_STEPS):
        if size < 1e-11:
            break
        working = latent + noise * observations.gradient(latent)
        proposed = working - noise * weighted(working)
        next_size = np.abs(proposed - latent).max()
        if not next_size < size / 2:
            break
        latent = proposed
        size = next_size
    return latent


class Anchor(NamedTuple):
    """A mode that has been found: its factored field, working data, coefficients and latent values."""

    field: NoisyField
    working: Array
    beta: Array
    latent: Array


def followed_mode(
    anchor: Anchor, field_with: Callable[[Array], JointField], observations: Observations, x: Array
) -> Array:
    """Latent values that are nearer than the anchor's to the mode under `field_with`."""
    old, old_working, beta, latent = anchor
    solved = old.true_values(np.column_stack([x, old_working - x @ beta]))
    of_design = solved[:, :-1]
    nodes = solved[:, -1]
    information = x.T @ old.weighted_errors(x, of_design)
    previous_size = np.inf
    for _ in range(MOST_STEPS):
        working, noise, _ = observations.working(latent)
        field = field_with(noise)
        if not isinstance(field, NoisyField) or field.size != old.size:
            break
        errors = field.weighted_errors(working - x @ beta, nodes)
        in_nodes = field.on_true_nodes(errors) - field.without_noise().times_precision(nodes)
        beta_step = np.linalg.solve(information, x.T @ errors - of_design.T @ in_nodes)
        beta = beta + beta_step
        nodes = nodes + old.posterior_solve(in_nodes) - of_design @ beta_step
        proposed = working - noise * field.weighted_errors(working - x @ beta, nodes)
        size = np.abs(proposed - latent).max()
        if not size < min(previous_size, 1.0):
            break
        latent = proposed
        if size < 1e-8:
            break
        previous_size = size
    return latent
