"""The econometric estimators, as `fit` offers them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from ...errors import check_choice, warn_unused
from ...estimates import Estimates
from ...inputs.expressions import caller_scope
from ...inputs.instruments import Instruments
from ...specifications.econometric import LatticeSpecification, PanelSpecification
from ..base import Estimator, Sampler, essential
from . import bayes, gmm, ml, panel

_EXOGENOUS = "method={method} takes every covariate as exogenous. For instruments, use method='gmm', without a panel."
W_LAGS = 2


@dataclass(frozen=True)
class LatticeLikelihood(Estimator[LatticeSpecification]):
    """Maximum likelihood."""

    cov_type: str | None = None
    methods = ("ml",)

    def estimate(self, specification: LatticeSpecification) -> Estimates:
        specification.check_response()
        return ml.maximum_likelihood(specification.lattice, specification.table.y, specification.fixed, self.cov_type)


@dataclass(frozen=True)
class PanelMaximumLikelihood(Estimator[PanelSpecification]):
    """Maximum likelihood, once any fixed effects are transformed away."""

    cov_type: str | None = None
    methods = ("ml",)

    def estimate(self, specification: PanelSpecification) -> Estimates:
        specification.check_response()
        check_choice("cov_type", self.cov_type, (None, "observed"))
        data = specification.arrays()
        return panel.maximum_likelihood(specification.lattice, data, specification.effects, specification.fixed)


@dataclass(frozen=True)
class MethodOfMoments(Estimator[LatticeSpecification]):
    """Instruments for Wy and for any endogenous terms, and moment conditions for λ."""

    cov_type: str | None = None
    endogenous: Sequence[str] | str = essential((), _EXOGENOUS)
    instruments: Sequence[str] | str | Instruments = essential((), _EXOGENOUS)
    w_lags: int = W_LAGS
    methods = ("gmm",)

    def settled(self, specification: LatticeSpecification) -> Self:
        """The instruments are evaluated once, since the caller's variables may have changed by the time of a refit."""
        check_choice("cov_type", self.cov_type, (None, "nonrobust", "robust"))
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
            self,
            endogenous=self.endogenous if isinstance(self.endogenous, str) else tuple(self.endogenous),
            instruments=Instruments.read(instruments, specification.table, caller_scope()),
            w_lags=w_lags,
        )

    def estimate(self, specification: LatticeSpecification) -> Estimates:
        assert isinstance(self.instruments, Instruments)
        specification.check_response()
        return gmm.generalised_moments(
            specification.lattice,
            specification.table.y,
            specification.fixed,
            robust=self.cov_type == "robust",
            lags=self.w_lags,
            endogenous=gmm.endogenous_columns(specification.form, specification.table, self.endogenous),
            outside=self.instruments.matrix(),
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
