"""Follow the joint mode to nearby parameters, without a new factorisation.

These are Newton's steps with the curvature of the last mode, which is factored already. After a small change in the
parameters each gains some three digits. The exact steps that follow then need one factorisation, and not three.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...families import Observations
from ...fields.base import JointField
from ...fields.noisy import NoisyField

MOST_STEPS = 12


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
