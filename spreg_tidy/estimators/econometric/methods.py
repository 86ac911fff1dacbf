"""The econometric estimators, as `fit` offers them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from ...errors import check_choice, check_count, warn_unused
from ...estimates import Estimates
from ...inputs.expressions import caller_scope
from ...inputs.instruments import Instruments
from ...specifications.econometric import LatticeSpecification
from ...specifications.panel import DynamicSpecification, PanelSpecification
from ..base import Sampler, essential, noted
from . import bayes, dynamic, gmm, ml, panel, panel_gmm, scores
from .endogeneity import Endogeneity
from .sandwich_options import WithSandwich

_EXOGENOUS = "method={method} takes every covariate as exogenous. For instruments, use method='gmm'."
W_LAGS = 2


@dataclass(frozen=True)
class LatticeLikelihood(WithSandwich[LatticeSpecification]):
    """Maximum likelihood."""

    methods = ("ml",)
    plain_types: ClassVar[tuple[str, ...]] = ("expected", "observed")

    def estimate(self, specification: LatticeSpecification) -> Estimates:
        specification.check_response()
        if self.has_sandwich:
            scores.check_theory(specification, self.cov_type)
        sandwich = self.sandwich(specification)
        estimates = self._maximum(specification)
        return estimates if sandwich is None else scores.with_sandwich(specification, estimates, sandwich)

    def _maximum(self, specification: LatticeSpecification) -> Estimates:
        """The estimates, with the inverse of their information as their covariance."""
        information = None if self.has_sandwich else self.cov_type
        return ml.maximum_likelihood(specification.lattice, specification.table.y, specification.fixed, information)


@dataclass(frozen=True)
class PanelMaximumLikelihood(LatticeLikelihood):
    """Maximum likelihood, with the effects integrated out."""

    plain_types = ("observed",)

    def _maximum(self, specification: LatticeSpecification) -> Estimates:
        return panel.maximum_likelihood(
            specification.graphs, specification.effects, specification.data, specification.fixed
        )


@dataclass(frozen=True)
class DynamicLikelihood(PanelMaximumLikelihood):
    """Maximum likelihood given the first period, with a correction of its bias."""

    correction: str | None = noted(None, " with dynamic=True")

    def _maximum(self, specification: LatticeSpecification) -> Estimates:
        assert isinstance(specification, DynamicSpecification)
        check_choice("correction", self.correction, (None, *dynamic.CORRECTIONS))
        return dynamic.dynamic_likelihood(specification, self.correction, as_bread=self.has_sandwich)


@dataclass(frozen=True)
class MethodOfMoments(WithSandwich[LatticeSpecification]):
    """Instruments for Wy and for any endogenous terms, and moment conditions for λ."""

    endogenous: Sequence[str] | str = essential((), _EXOGENOUS)
    instruments: Sequence[str] | str | Instruments = essential((), _EXOGENOUS)
    w_lags: int = W_LAGS
    methods = ("gmm",)
    plain_types = ("nonrobust",)

    def settled(self, specification: LatticeSpecification) -> Self:
        """The instruments are evaluated once, since the caller's variables may have changed by the time of a refit."""
        instruments = self.instruments
        w_lags = self.w_lags
        if "rho" not in specification.spatial_names or "rho" in specification.fixed:
            if len(instruments) and not len(self.endogenous):
                warn_unused(
                    "instruments=", "it belongs to method='gmm' where rho is estimated or endogenous= names a term"
                )
                instruments = ()
            if w_lags != W_LAGS:
                warn_unused("w_lags=", "it belongs to method='gmm' where rho is estimated")
                w_lags = W_LAGS
        return replace(
            super().settled(specification),
            endogenous=self.endogenous if isinstance(self.endogenous, str) else tuple(self.endogenous),
            instruments=Instruments.read(instruments, specification.table, caller_scope()),
            w_lags=w_lags,
        )

    def estimate(self, specification: LatticeSpecification) -> Estimates:
        assert isinstance(self.instruments, Instruments)
        specification.check_response()
        check_count("w_lags", self.w_lags)
        endogeneity = Endogeneity.of(specification, self.endogenous, self.instruments, self.w_lags)
        if isinstance(specification, PanelSpecification):
            if self.has_sandwich:
                scores.check_theory(specification, self.cov_type)
            return panel_gmm.panel_moments(specification, endogeneity, self.sandwich(specification))
        sandwich = None if self.cov_type == "robust" else self.sandwich(specification)  # that one has a closed form
        return gmm.generalised_moments(
            specification.lattice, specification.table.y, specification.fixed, self.has_sandwich, endogeneity, sandwich
        )


@dataclass(frozen=True)
class LatticePosterior(Sampler[LatticeSpecification]):
    """The posterior, from a grid over ρ and λ."""

    def estimate(self, specification: LatticeSpecification) -> Estimates:
        specification.check_response()
        return bayes.sample(
            specification.lattice,
            specification.table.y,
            specification.names,
            specification.fixed,
            self.draws,
            self.chains,
            self.seed,
            self.priors,
        )
