"""Posterior draws, and what predictions and tables read from them."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from .._typing import Array
from ..estimates import Estimates, reported_draws, with_latent_values
from ..specifications.base import Specification
from .draws import DrawGroup

FOR_SUMMARIES = 1000  # draws behind a predicted mean and its limits


class Posterior:
    """The draws of a fit.

    Parameters
    ----------
    variances
        The parameters that scale with the covariance.

    Attributes
    ----------
    chains, flat, beta
        The draws by chain, the same end to end, and their coefficients alone. All have the reported coefficients.
    """

    def __init__(self, estimates: Estimates, specification: Specification, variances: Collection[str]) -> None:
        p = len(estimates.beta)
        self._estimates = estimates
        self._variances = variances
        self._observed = specification.table.observed
        self._working_beta = np.concatenate(estimates.arrays["draws"])[:, :p]
        if specification.has_offset_column:
            self._working_beta = np.pad(self._working_beta, ((0, 0), (0, 1)), constant_values=1.0)
        self.names = [*specification.names, *estimates.free]
        self.chains = reported_draws(estimates.arrays["draws"], specification.basis)
        self.flat = np.concatenate(self.chains)
        self.beta = self.flat[:, :p]

    @property
    def _has_latent(self) -> bool:
        return "latent" in self._estimates.arrays

    @property
    def latent(self) -> Array:
        """A generalised model's latent values at the observed rows, for the draws that kept them."""
        return self._estimates.arrays["latent"]

    def values(self, name: str) -> Array:
        """The draws of a parameter other than a coefficient, which may be fixed."""
        estimates = self._estimates
        if name not in estimates.free:
            return np.full(len(self.flat), estimates.theta[name])
        return self.flat[:, len(estimates.beta) + estimates.free.index(name)]

    def diagnostics(self) -> pd.DataFrame:
        arrays = self._estimates.arrays
        return pd.DataFrame({"ESS": arrays["ess"].astype(int), "R-hat": arrays["r_hat"]}, self.names)

    @property
    def usable(self) -> Array:
        """The draws from which predictions can be made: in a generalised model, those with latent values."""
        return with_latent_values(len(self.flat)) if self._has_latent else np.arange(len(self.flat))

    @property
    def summary_size(self) -> int:
        """How many draws stand behind a prediction."""
        return min(FOR_SUMMARIES, len(self.usable))

    def _evenly_spaced(self, size: int | None) -> Array:
        """Positions among the usable draws."""
        available = len(self.usable)
        return np.arange(available) if size is None else np.arange(size) * available // size

    def chosen_values(self, name: str, size: int) -> Array:
        """A parameter's value in each of the draws that `groups(size)` takes."""
        return self.values(name)[self.usable[self._evenly_spaced(size)]]

    def family_parameters(self, names: Iterable[str], size: int | None, block: slice = slice(None)) -> dict[str, Array]:
        """Each of these parameters as a column, which has a row for each in a block of `size` draws."""
        rows = self.usable[self._evenly_spaced(size)][block]
        return {name: self.values(name)[rows, None] for name in names}

    def groups(self, size: int | None) -> list[DrawGroup]:
        """Evenly spaced draws, grouped so that those which differ only in β and the overall scale share a field."""
        chosen = self._evenly_spaced(size)
        rows = self.usable[chosen]
        names = list(self._estimates.theta)
        values = np.column_stack([self.values(name)[rows] for name in names])
        free_variances = [name for name in self._variances if name in self._estimates.free]
        scale = np.ones(len(rows))
        if free_variances and not self._has_latent:  # a generalised model's floor on the nugget does not scale
            scale = self.values(free_variances[0])[rows]
        values[:, np.isin(names, list(self._variances))] /= scale[:, None]

        groups = []
        for members in pd.DataFrame(values.astype(np.float32)).groupby(list(range(len(names)))).indices.values():
            latent = None
            if self._has_latent:
                latent = np.full((len(self._observed), len(members)), np.nan)
                latent[self._observed] = self.latent[chosen[members]].T
            theta = dict(zip(names, values[members[0]].tolist(), strict=True))
            groups.append(DrawGroup(members, theta, scale[members], self._working_beta[rows[members]].T, latent))
        return groups
