"""The fit of a dynamic panel."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..covariances.nesting import NestedPart
from ..errors import InputError
from ..parameters import Values
from ..predictors.variances import central_quantile
from ..specifications.dynamics import TIME_LAGS
from ..specifications.panel import DynamicSpecification
from ..tidiers.nesting import NestingStructure
from . import specification_tests
from .hypotheses import Test
from .impacts import ImpactInputs
from .panel_fit import PanelFit
from .planning.panel import DynamicPlanner


class DynamicFit(PanelFit):
    """Its estimates are not at the maximum of the likelihood, so its tests are Wald's."""

    specification: DynamicSpecification
    _planner = DynamicPlanner

    @property
    def why_no_ratio(self) -> str:
        return "The likelihood of a dynamic panel is biased, and its estimates are corrected for that."

    def largest_root(self) -> tuple[float, float]:
        """The share of a shock that the most persistent pattern keeps from one period to the next, and its error."""
        root, slopes = self.specification.dynamics.largest_root(self.estimates.theta)
        cov = self.estimates.covariance(self.spatial_names)[-3:, -3:]
        return root, float(np.sqrt(slopes @ cov @ slopes))

    def _require_stable(self) -> None:
        root = self.largest_root()[0]
        if root >= 1:
            raise InputError(
                f"The estimated process is not stable: its largest root is {root:.3f}, so the response never settles "
                "and there is no long run. Use impacts(horizon='short'), or scenario() over some later periods."
            )

    def _step(self, name: str) -> float:
        if name in TIME_LAGS:
            return 1e-5 * (self.lattice.w.upper if name == "eta" else 1.0)
        return super()._step(name)

    def _settled_model(self, theta: Values) -> tuple[float, float]:
        self._require_stable()
        return (theta["rho"] + theta["eta"]) / (1 - theta["tau"]), 1 / (1 - theta["tau"])

    def _responses_to(self, total: Array) -> Array:
        """They start from the responses of the first period."""
        dynamics = self.specification.dynamics
        theta = self.estimates.theta
        shocks = self._layout.grid(total)
        shocks[:, 0] += dynamics.carried(theta, dynamics.history[:, :1])
        return self._layout.by_unit(dynamics.respond(theta, shocks))

    def impact_inputs_at(self, horizon: str | None) -> ImpactInputs:
        if horizon == "long":
            self._require_stable()
        return replace(self.impact_inputs(), horizon=horizon or "short")

    def facts(self) -> dict[str, object]:
        return super().facts() | {"Largest root": self.largest_root()[0]}

    def cautions(self, level: float) -> list[str]:
        notes = super().cautions(level)
        root, se = self.largest_root()
        if root < 1 <= root + central_quantile(level) * se:
            notes.append(
                f"The largest root, {root:.3f} with a standard error of {se:.3f}, may well be one, in which case there "
                "is no long run."
            )
        return notes

    def nesting_structure(self) -> NestingStructure:
        plain = super().nesting_structure()
        fixed = self.specification.fixed
        parts = dict(plain.parts)
        for title, name, layout in (("time lag", "tau", None), ("lag in space and time", "eta", self.links)):
            if fixed.get(name) != 0:
                parts[title] = NestedPart(name, {name: fixed.get(name)}, layout, switch=name, boundaries={})
        return replace(plain, parts=parts)

    def _tests(self) -> list[Test]:
        return list(specification_tests.walds(self.estimates))
