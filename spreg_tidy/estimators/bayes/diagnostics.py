"""From a sampler's draws to estimates, with a check of its convergence."""

import numpy as np

from ..._typing import Array
from ...errors import ConvergenceWarning
from ...estimates import Estimates, Notes, reported_draws
from ...linalg.basis import Basis
from ...parameters import Theta
from .libraries import arviz


def _split_r_hat(draws: Array) -> Array:
    """For chains × draws × parameters, with each chain cut in two."""
    halves = np.concatenate(np.split(draws[:, : draws.shape[1] // 2 * 2], 2, axis=1))
    within = np.maximum(halves.var(axis=1, ddof=1).mean(axis=0), 1e-300)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt(1 - 1 / halves.shape[1] + between / within)


def posterior_estimates(
    draws: Array, basis: Basis, names: list[str], fixed: Theta, divergences: int | None
) -> Estimates:
    """`draws` is chains × draws × (β, then `names`). Without a count of divergences, they are independent."""
    flat = np.concatenate(draws)
    p = draws.shape[2] - len(names)
    reported = reported_draws(draws, basis)
    notes = Notes()
    if divergences is None:
        r_hat = _split_r_hat(reported)
        ess = np.full(len(r_hat), len(flat))
    else:
        columns = reported.transpose(2, 0, 1)
        ess = np.array([arviz().ess(column) for column in columns])
        r_hat = np.array([arviz().rhat(column) if len(draws) > 1 else np.nan for column in columns])
        if divergences or (r_hat > 1.02).any() or ess.min() < 50 * len(draws):
            notes.warn(
                f"The sampler may not have converged: {divergences} divergences, R-hat up to {r_hat.max():.3f}, and "
                f"effective sizes down to {ess.min():.0f}. Take more draws, or use firmer priors or a simpler model.",
                ConvergenceWarning,
            )
    return Estimates(
        method="bayes",
        beta=flat[:, :p].mean(axis=0),
        theta=fixed | dict(zip(names, flat[:, p:].mean(axis=0).tolist(), strict=True)),
        free=tuple(names),
        cov=np.atleast_2d(np.cov(flat.T)),
        covered=tuple(names),
        converged=not notes,
        notes=tuple(notes),
        facts={
            "Sampler": "exact grid" if divergences is None else "NUTS",
            "Draws": f"{len(flat):,}",
            "Divergences": "0" if divergences is None else str(divergences),
        },
        arrays={"draws": draws, "r_hat": r_hat, "ess": ess},
    )
