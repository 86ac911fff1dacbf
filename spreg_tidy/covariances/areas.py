"""The covariance structure of a model for areas."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from .._typing import Array, Sparse
from ..linalg.resolvent import standardized
from ..linalg.sparse import row_sums
from ..parameters import NUGGET, Theta, Values, Variance
from .effects import LEAST_VARIANCE, Autocorrelation, Autoregression, Effect
from .nesting import SPATIAL_PART, NestedPart
from .sites import Groups
from .structure import PURE_NUGGET, CovarianceStructure, Remark

COVARIANCES = ("car", "sar", "icar", "bym2", "esf", "none")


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
    ) -> None:
        super().__init__(groups)
        self.description = cov
        self.effect = effect
        self._links = links
        self._style = style
        self._negative_range = negative_range
        self._is_latent = is_latent
        self.spatial_variances = ["de"]
        if effect is None:
            parameters = [Variance("de", upper=0.0), Variance(NUGGET, least=LEAST_VARIANCE)]
            self.spatial = {parameter.name: parameter for parameter in parameters}
        else:
            variance, *others = effect.parameters(observed, negative_range)
            self.spatial = {parameter.name: parameter for parameter in (variance, Variance(NUGGET), *others)}

        self.held = {"de": 0.0} if effect is None else {}
        if cov in ("car", "sar", "icar") or (is_latent and cov in ("none", "esf")):
            self.held[NUGGET] = 0.0

    def nugget(self, theta: Values) -> float:
        """An effect of less than full rank needs a little nugget beside it."""
        if isinstance(self.effect, Autoregression):
            return theta[NUGGET]
        if self.effect is not None:
            return max(theta[NUGGET], 1e-4 * theta["de"])
        return max(theta[NUGGET], 1e-9) if self._is_latent else theta[NUGGET]

    def starts(self, fixed: Values) -> list[list[Theta]]:
        base = self._random_starts()
        autocorrelation = self.spatial.get("range")
        if autocorrelation is None:
            shares = [1.0] if self.effect is None else [0.1, 0.5]
            return [[base | {"de": 1 - share, NUGGET: share} for share in shares]]
        if "extra" in self.spatial:
            base["extra"] = 0.5
        shares = [0.0] if NUGGET in fixed else [0.05, 0.5]
        ranges = [fixed["range"]] if "range" in fixed else autocorrelation.start_values(fixed)
        return [[base | {"de": 1 - share, NUGGET: share, "range": rho} for share in shares] for rho in ranges]

    def allows(self, theta: Values) -> bool:
        """Whether the weights allow the range."""
        autocorrelation = self.spatial.get("range")
        return not isinstance(autocorrelation, Autocorrelation) or autocorrelation.resolvent.margin(theta["range"]) > 0

    def remarks(self, theta: Values, free: Collection[str]) -> list[Remark]:
        if "de" in free and theta["de"] < 1e-4 * theta[NUGGET]:
            return [Remark(PURE_NUGGET, self.spatial)]
        return []

    def _spatial_parts(self, fixed: Values) -> Mapping[str, NestedPart]:
        form = "icar" if self.description == "bym2" else self.description
        values = {name: fixed.get(name) for name in self.spatial if name != NUGGET}
        boundaries = {"de": 0.0} if self._negative_range else {"de": 0.0, "range": 0.0}
        part = NestedPart(form, values, standardized(self._links, self._style), "de", boundaries)
        # Under row standardisation a CAR's variances differ with the numbers of neighbours, even at a range of zero.
        has_equal_variances = self._style != "row" or not np.ptp(row_sums(self._links))
        if form == "sar" or (form == "car" and has_equal_variances):
            part = replace(part, independent_at={"range": 0.0})
        return {SPATIAL_PART: part}
