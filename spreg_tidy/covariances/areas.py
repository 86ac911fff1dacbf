"""The covariance structure of a model for areas."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from .._typing import Array, Sparse
from ..linalg.resolvent import standardized
from ..linalg.sparse import row_sums
from ..parameters import NUGGET, Theta, Values, Variance
from .effects import LEAST_VARIANCE, Autocorrelation, Effect
from .nesting import SPATIAL_PART, NestedPart
from .shared import PHI, SharedEffect
from .sites import Groups
from .structure import PURE_NUGGET, CovarianceStructure, Remark

COVARIANCES = ("car", "sar", "leroux", "icar", "bym2", "esf", "none")
NEARLY_ONE = 0.999


class ArealStructure(CovarianceStructure):
    """One spatial effect or none, a nugget and any random effects.

    Parameters
    ----------
    cov
        The name of the effect.
    links, style
        The links between the areas, and how they are standardised.
    observed
        Marks the areas that have a response.
    negative_range
        Whether an autoregression's `range` may be estimated as negative.
    is_latent
        Whether it describes the latent values of a generalised model.
    nugget_weight
        The average row's nugget as a multiple of `ie`, which is one without case weights.
    """

    def __init__(
        self,
        cov: str,
        effect: Effect | None,
        links: Sparse,
        style: str | None,
        groups: Groups,
        observed: Array,
        negative_range: bool,
        is_latent: bool,
        nugget_weight: float = 1.0,
    ) -> None:
        super().__init__(groups)
        self.description = cov
        self.effect = effect
        self._links = links
        self._style = style
        self._negative_range = negative_range
        self._is_latent = is_latent
        self.spatial_variances = ["de"]
        self._nugget_weight = nugget_weight
        if effect is None:
            parameters = [Variance("de", upper=0.0), Variance(NUGGET, weight=nugget_weight, least=LEAST_VARIANCE)]
            self.spatial = {parameter.name: parameter for parameter in parameters}
        else:
            variance, *others = effect.parameters(observed, negative_range)
            nugget = Variance(NUGGET, weight=nugget_weight)
            self.spatial = {parameter.name: parameter for parameter in (variance, nugget, *others)}

        self.held = {"de": 0.0} if effect is None else {}
        if cov in ("car", "sar", "leroux", "icar") or (is_latent and cov in ("none", "esf")):
            self.held[NUGGET] = 0.0

    def nugget(self, theta: Values) -> float:
        return self.nugget_beside(self.effect, theta)

    def nugget_beside(self, effect: Effect | None, theta: Values) -> float:
        """An effect of less than full rank needs a little nugget beside it."""
        if effect is not None:
            return max(theta[NUGGET], effect.least_nugget * theta["de"] / self._nugget_weight)
        return max(theta[NUGGET], 1e-9) if self._is_latent else theta[NUGGET]

    def starts(self, fixed: Values) -> list[list[Theta]]:
        base = self._random_starts()
        variances = self.variances
        if "extra" in self.spatial:
            base["extra"] = 0.5 / variances["extra"].weight
        if PHI in self.spatial:
            base[PHI] = self.spatial[PHI].start_values(fixed)[0]

        def split(share: float) -> Theta:
            return base | {"de": (1 - share) / variances["de"].weight, NUGGET: share / self._nugget_weight}

        autocorrelation = self.spatial.get("range")
        if autocorrelation is None:
            return [[split(share) for share in ([1.0] if self.effect is None else [0.1, 0.5])]]
        shares = [0.0] if NUGGET in fixed else [0.05, 0.5]
        ranges = [fixed["range"]] if "range" in fixed else autocorrelation.start_values(fixed)
        return [[split(share) | {"range": rho} for share in shares] for rho in ranges]

    def allows(self, theta: Values) -> bool:
        """Whether the weights allow the range."""
        autocorrelation = self.spatial.get("range")
        return not isinstance(autocorrelation, Autocorrelation) or autocorrelation.resolvent.margin(theta["range"]) > 0

    def remarks(self, theta: Values, free: Collection[str]) -> list[Remark]:
        if "de" in free and theta["de"] < 1e-4 * theta[NUGGET] * self._nugget_weight:
            return [Remark(PURE_NUGGET, self.spatial)]
        remarks = []
        if self.description == "leroux" and "range" in free and theta["range"] > NEARLY_ONE:
            message = (
                "Leroux's range is all but 1, on the boundary where the effect is an intrinsic CAR with any level. So "
                "the intercept and expected values are unknown, though predictions stand. Use cov='icar', or "
                "method='ml'."
            )
            remarks.append(Remark(message, ["range"]))
        if PHI in free and theta[PHI] > NEARLY_ONE:
            message = (
                "phi is all but 1, on the boundary where the areas' pattern does not fade, so its limits mean little. "
                "Leave out time= and put the periods in the formula, or see profile_intervals()."
            )
            remarks.append(Remark(message, [PHI]))
        return remarks

    def unbounded(self, theta: Values, free: Collection[str]) -> set[str]:
        """So near the end of its range the likelihood is flat, and a parameter's small error is an artefact."""
        names = [PHI, "range"] if self.description == "leroux" else [PHI]
        return {name for name in names if name in free and theta[name] > NEARLY_ONE}

    def _spatial_parts(self, fixed: Values) -> Mapping[str, NestedPart]:
        form = "icar" if self.description == "bym2" else self.description
        values = {name: fixed.get(name) for name in self.spatial if name != NUGGET}
        boundaries = {"de": 0.0} if self._negative_range else {"de": 0.0, "range": 0.0}
        w = standardized(self._links, self._style)
        if isinstance(self.effect, SharedEffect):
            return {SPATIAL_PART: NestedPart(form, values, _row_layout(self.effect, self._links), "de", boundaries)}
        part = NestedPart(form, values, w, "de", boundaries)
        # Under row standardisation a CAR's variances differ with the numbers of neighbours, even at a range of zero.
        has_equal_variances = self._style != "row" or not np.ptp(row_sums(self._links))
        if form in ("sar", "leroux") or (form == "car" and has_equal_variances):
            part = replace(part, independent_at={"range": 0.0})
        return {SPATIAL_PART: part}


def _row_layout(effect: SharedEffect, links: Sparse) -> Array:
    """Numbers for each row that tell its period and its area's place in the graph, however the areas are numbered."""
    period, area = np.divmod(effect.cells, links.shape[0])
    degree = row_sums(links)
    return np.column_stack([period, degree[area], (links @ degree)[area]])
