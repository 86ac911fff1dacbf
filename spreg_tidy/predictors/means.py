"""Predictors that use no response."""

from dataclasses import dataclass

from ..errors import check_count, warn
from ..fields.base import Affine
from .base import Predictor, Task


@dataclass(frozen=True)
class X(Predictor):
    """Xβ: the unit's own covariates, and nothing of its neighbours."""

    name = "X"
    condset = "X"

    def rule(self, task: Task) -> Affine:
        return task.linear(design=task.field.covariates[task.targets])


@dataclass(frozen=True)
class Trend(Predictor):
    """Xβ + WXγ: the covariates of the unit and its neighbours, without feedback through ρ."""

    name = "trend"
    condset = "XW"

    def rule(self, task: Task) -> Affine:
        return task.linear(design=task.field.trend[task.targets])


@dataclass(frozen=True)
class TC(Predictor):
    """The expected value μ: every unit's covariates, with all spillovers, and no response.

    Parameters
    ----------
    power_order
        Replace (I − ρW)⁻¹ by I + ρW + … + (ρW)ᴷ for this K.
    """

    power_order: int | None = None
    name = "TC"
    condset = "XW"

    def __post_init__(self) -> None:
        if self.power_order is not None:
            check_count("power_order", self.power_order, least=0)

    def rule(self, task: Task) -> Affine:
        process = task.field.process
        if self.power_order is None or process is None or not process.rho:
            return task.linear()
        term = task.field.trend
        total = term
        # The same series on a column of ones shows how fast the terms shrink.
        ones = term[:, :1] * 0 + 1
        probe = ones
        for _ in range(self.power_order):
            term = process.rho * (process.w @ term)
            probe = process.rho * (process.w @ probe)
            total = total + term
        last_share = abs(probe).sum() / ones.sum()
        if last_share > 1e-3:
            warn(
                f"TC(power_order={self.power_order}) stops while its terms are still {last_share:.1g} of the first, "
                "so it is biased. Raise power_order, or leave it out for the exact value."
            )
        return task.linear(design=total[task.targets])


@dataclass(frozen=True)
class KP1(Predictor):
    """The expected value μ, with each new unit joining the graph alone; no response."""

    name = "KP1"
    condset = "XW"
    joint = False

    def rule(self, task: Task) -> Affine:
        return task.linear()
