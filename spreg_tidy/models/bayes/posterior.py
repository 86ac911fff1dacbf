"""Posterior draws, and what results read from them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._typing import Array
from ...errors import ConvergenceWarning
from ...linalg.basis import Basis
from ...predictors.draws import Group
from ...tidiers.tables import TIDY
from ..fit import Fit, Notes
from .libraries import arviz

KEPT_LATENT = 1000  # draws of a generalised model's latent values
FOR_SUMMARIES = 1000  # draws behind a predicted mean and its limits


def reported_draws(draws: Array, basis: Basis) -> Array:
    """Draws that begin with working coefficients, with the reported ones in their place."""
    p = len(basis.transform)
    return np.concatenate([draws[..., :p] @ basis.transform.T, draws[..., p:]], axis=-1)


def posterior_fit(
    draws: Array, basis: Basis, names: list[str], fixed: dict[str, float], divergences: int | None
) -> Fit:
    """`draws` is chains × draws × (β, then `names`). Without a count of divergences, they are independent."""
    flat, p, notes = np.concatenate(draws), draws.shape[2] - len(names), Notes()
    reported = reported_draws(draws, basis)
    if divergences is None:
        halves = np.concatenate(np.split(reported[:, : draws.shape[1] // 2 * 2], 2, axis=1))
        within = np.maximum(halves.var(axis=1, ddof=1).mean(axis=0), 1e-300)
        rhat = np.sqrt(1 - 1 / halves.shape[1] + halves.mean(axis=1).var(axis=0, ddof=1) / within)
        ess = np.full(len(rhat), len(flat))
    else:
        columns = reported.transpose(2, 0, 1)
        ess = np.array([arviz().ess(column) for column in columns])
        rhat = np.array([arviz().rhat(column) if len(draws) > 1 else np.nan for column in columns])
        if divergences or (rhat > 1.02).any() or ess.min() < 50 * len(draws):
            notes.warn(
                f"The sampler may not have converged: {divergences} divergences, R-hat up to {rhat.max():.3f}, and "
                f"effective sizes down to {ess.min():.0f}. Take more draws, or use firmer priors or a simpler model.",
                ConvergenceWarning,
            )
    facts = {"Sampler": "exact grid" if divergences is None else "NUTS", "Draws": f"{len(flat):,}"}
    facts["Divergences"] = str(divergences or 0)
    theta = fixed | dict(zip(names, flat[:, p:].mean(axis=0).tolist(), strict=True))
    arrays = {"draws": draws, "r_hat": rhat, "ess": ess}
    cov = np.atleast_2d(np.cov(flat.T))
    return Fit(
        "bayes",
        flat[:, :p].mean(axis=0),
        theta,
        tuple(names),
        cov,
        tuple(names),
        np.nan,
        not notes,
        tuple(notes),
        facts,
        arrays,
    )


def quantile_table(terms: Sequence[str], draws: Array, level: float) -> pd.DataFrame:
    """`tidy`'s columns from draws × terms: the mean, the standard deviation and central limits. There is no test."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = [list(terms), draws.mean(axis=0), draws.std(axis=0, ddof=1), np.nan, np.nan, lower, upper]
    return pd.DataFrame(dict(zip(TIDY, columns, strict=True)))


class Posterior:
    """The draws of a fit. `chains`, `flat` and `beta` hold the reported coefficients.

    Parameters
    ----------
    variances
        The parameters that scale with the covariance.
    """

    def __init__(self, fit: Fit, basis: Basis, coefficients: list[str], variances: list[str], observed: Array) -> None:
        self._fit, self._variances, self._observed = fit, variances, observed
        self.names = [*coefficients, *fit.free]
        self._working = np.concatenate(fit.arrays["draws"])[:, : len(coefficients)]
        self.chains = reported_draws(fit.arrays["draws"], basis)
        self.flat = np.concatenate(self.chains)
        self.beta = self.flat[:, : len(coefficients)]

    @property
    def latent(self) -> Array:
        return self._fit.arrays["latent"]

    def values(self, name: str) -> Array:
        """The draws of a parameter other than a coefficient, which may be fixed."""
        fit = self._fit
        return (
            self.flat[:, len(fit.beta) + fit.free.index(name)]
            if name in fit.free
            else np.full(len(self.flat), fit.theta[name])
        )

    def diagnostics(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"ESS": self._fit.arrays["ess"].astype(int), "R-hat": self._fit.arrays["r_hat"]}, self.names
        )

    def chosen(self, size: int | None) -> tuple[Array, Array]:
        """Evenly spaced draws, and their positions among those whose latent values were kept."""
        kept = np.arange(0, len(self.flat), -(-len(self.flat) // KEPT_LATENT) if "latent" in self._fit.arrays else 1)
        which = np.arange(size or len(kept)) * len(kept) // (size or len(kept))
        return kept[which], which

    def groups(self, size: int | None) -> list[Group]:
        """Draws that differ only in β and the overall scale share a field."""
        rows, kept = self.chosen(size)
        names = list(self._fit.theta)
        values = np.column_stack([self.values(name)[rows] for name in names])
        scaling = np.isin(names, self._variances)
        free = [name for name in self._variances if name in self._fit.free]
        # A generalised model's floor on the nugget does not scale, so its draws stay as they are.
        scale = self.values(free[0])[rows] if free and "latent" not in self._fit.arrays else np.ones(len(rows))
        values[:, scaling] /= scale[:, None]
        members = pd.DataFrame(values.astype(np.float32)).groupby(list(range(len(names)))).indices
        groups = []
        for found in members.values():
            latent = None
            if "latent" in self._fit.arrays:
                latent = np.full((len(self._observed), len(found)), np.nan)
                latent[self._observed] = self.latent[kept[found]].T
            theta = dict(zip(names, values[found[0]].tolist(), strict=True)) | {"_draw": 1.0}
            groups.append(Group(found, theta, scale[found], self._working[rows[found]].T, latent))
        return groups
