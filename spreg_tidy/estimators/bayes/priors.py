"""Priors, and parameters on the whole real line."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit, log_expit, logit

from ..._typing import Array
from ...errors import InputError, InputTypeError, examples
from ...linalg.basis import Basis
from ...parameters import Distribution

Priors: TypeAlias = Mapping[str, Any] | None  # as the user passes them; `read_priors` checks each


@dataclass(frozen=True)
class CoefficientPrior:
    """A normal prior on working coefficients b, under which `rows @ b - targets` is standard normal.

    There is a row for each reported coefficient, and it is zero if that coefficient's prior is flat.
    """

    rows: Array
    targets: Array
    basis: Basis

    def with_default(self, deviations: Array) -> "CoefficientPrior":
        """In place of each flat prior, one about zero on the working coefficient, with these standard deviations."""
        flat = ~self.rows.any(axis=1)
        return replace(self, rows=self.rows + np.diag(flat / deviations))


def read_priors(
    priors: Priors, coefficients: list[str], others: list[str], basis: Basis
) -> tuple[CoefficientPrior, dict[str, Distribution]]:
    """The coefficients' prior, and the other parameters' priors by name."""
    if not isinstance(priors, Mapping | None):
        raise InputTypeError(f"priors is a {type(priors).__name__}. Pass a dict such as {{'x': stats.norm(0, 1)}}.")
    given = dict(priors or {})
    for name, prior in given.items():
        if name not in (*coefficients, *others, "beta"):
            raise InputError(
                f"priors names {name!r}, which is not estimated. Use {examples(['beta', *coefficients, *others], 20)}."
            )
        if not (hasattr(prior, "dist") and hasattr(prior, "logpdf")):
            raise InputTypeError(
                f"The prior for {name!r} is a {type(prior).__name__}. Pass one such as stats.norm(0, 1)."
            )
        if name not in others and prior.dist.name != "norm":
            raise InputError(f"The prior for {name!r} is {prior.dist.name}. A coefficient takes stats.norm(mean, sd).")
    normal = [given.get(name, given.get("beta")) for name in coefficients]
    mean = np.array([0.0 if prior is None else prior.mean() for prior in normal])
    weight = np.array([0.0 if prior is None else 1 / prior.std() for prior in normal])
    on_coefficients = CoefficientPrior(weight[:, None] * basis.transform, weight * mean, basis)
    return on_coefficients, {name: given[name] for name in others if name in given}


class SampledParameter:
    """A bounded parameter as a function of t on the real line, with the log prior of t.

    The prior is cut to the bounds, and tabulated, since a sampler asks for it a great many times.

    Attributes
    ----------
    span, centre
        The interval of t in which the prior has all but a trace of its mass, and the prior median of t.
    """

    def __init__(self, name: str, lower: float, upper: float, prior: Distribution) -> None:
        self.name = name
        support_lower, support_upper = prior.support()
        self.lower = max(lower, support_lower)
        self.upper = min(upper, support_upper)
        low, high = prior.cdf([self.lower, self.upper])
        if not high - low > 1e-12:
            raise InputError(f"The prior for {name!r} has no mass from {lower:.4g} to {upper:.4g}, where it must lie.")
        quantiles = prior.ppf(low + (high - low) * np.array([1e-9, 0.5, 1 - 1e-9]))
        first, self.centre, last = self.position(quantiles)
        limit = 12 if np.isfinite(self.upper) else 30
        self.span = (
            max(first - (self.centre - first) / 2, self.centre - limit),
            min(last + (last - self.centre) / 2, self.centre + limit),
        )
        t = np.linspace(*self.span, 4001)
        if np.isfinite(self.upper):
            values = prior.logpdf(self.lower + (self.upper - self.lower) * expit(t)) + log_expit(t) + log_expit(-t)
        else:
            values = prior.logpdf(self.lower + np.exp(t)) + t
        self._table = np.maximum(values, -1e6).tolist()
        self._step = t[1] - t[0]

    def position(self, value: Array) -> Array:
        """The t of each value of the parameter: a logit between two bounds, or a logarithm above one."""
        if np.isfinite(self.upper):
            return logit(np.clip((value - self.lower) / (self.upper - self.lower), 1e-9, 1 - 1e-9))
        return np.log(np.maximum(value - self.lower, 1e-300))

    def natural(self, t: float) -> tuple[float, float]:
        """The parameter, and its slope in t."""
        if math.isinf(self.upper):
            grown = math.exp(min(max(t, -200.0), 200.0))
            return self.lower + grown, grown
        share = 1 / (1 + math.exp(-min(max(t, -15.0), 15.0)))
        excess = (self.upper - self.lower) * share
        return self.lower + excess, excess * (1 - share)

    def log_prior(self, t: float) -> tuple[float, float]:
        """The log prior density of t, and its slope. Beyond the table it goes on as a straight line."""
        u = (t - self.span[0]) / self._step
        k = 0 if math.isnan(u) else int(min(max(u, 0.0), len(self._table) - 2))
        rise = self._table[k + 1] - self._table[k]
        return self._table[k] + (u - k) * rise, rise / self._step
