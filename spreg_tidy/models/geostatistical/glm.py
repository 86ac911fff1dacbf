"""The generalised model classes: a linear model for the latent values, and a family for the counts."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._typing import Array, Seed
from ...errors import InputError, check_choice, count, examples
from ...inputs.groups import Grouping
from ...inputs.source import Source
from ...inputs.table import Rows
from ..bayes.priors import Priors
from ..estimability import check_response_varies
from ..model import estimator
from ..options import used_options
from . import latent
from .count_checks import check_offset, refuse_separation
from .count_fit import COEFFICIENTS, by_laplace, typical_variance
from .domain import Domain
from .families import FAMILIES, Poisson
from .glm_results import GeneralisedResults
from .laplace import Counts
from .model import ArealModel, CovarianceModel, PointModel
from .points import FLOOR
from .space import Axis, Space

_ALIASES = {"negative_binomial": "nbinomial", "negativebinomial": "nbinomial", "bernoulli": "binomial"}


class GeneralisedModel(CovarianceModel):
    """Comes before `PointModel` or `ArealModel` among a class's bases."""

    def __init__(self, endog: Any, exog: Any, *args: Any, family: str = "poisson", trials: Any = None, **options: Any):
        name = _ALIASES.get(family.lower(), family.lower()) if isinstance(family, str) else family
        check_choice("family", name, FAMILIES)
        if trials is not None and name != "binomial":
            raise InputError(f"trials= is for family='binomial', not {name!r}. For an exposure, use offset='log(n)'.")
        self.family, self._trials = name, trials
        self._offset_is_exposure = name != "binomial"
        self._more_parameters = ("dispersion",) * (name == "nbinomial")
        super().__init__(endog, exog, *args, **options)  # type: ignore[safe-super]
        del self._trials
        y, most = self._table.y, self._family({}, self._table.units).trials if name == "binomial" else np.inf
        self._refuse(self._table.units, y < 0, "The response is negative", "A count is 0 or more")
        self._refuse(
            self._table.units, y % 1 > 0, "The response is fractional", "Model the count, with offset= or trials="
        )
        self._refuse(self._table.units, y > most, "The successes exceed the trials", "Pass their number in trials=")
        self._refuse(self._table.units, (most == 0) & (y == 0), "There are no trials", "Drop those rows")

    def _open(self, source: Source, random: Any, partition: Any, offset: Any) -> Grouping:
        grouping = super()._open(source, random, partition, offset)
        self._table.add_numbers("trials", self._trials, source.scope, "trials", optional=True)
        self._arguments |= {"family": self.family, "trials": self._table.declared.get("trials")}
        return grouping

    def _adopt(self, domain: Domain) -> None:
        domain.generalise(FLOOR)
        super()._adopt(domain)

    @staticmethod
    def _refuse(rows: Rows, bad: Array, what: str, advice: str) -> None:
        if bad.any():
            raise InputError(f"{what} in {count(bad.sum(), 'row')} ({examples(rows.index[bad])}). {advice}.")

    def _family(self, theta: dict[str, float], rows: Rows) -> Poisson:
        trials = self._table.numbers("trials", rows, 1.0)
        self._refuse(rows, (trials < 0) | (trials % 1 > 0), "trials is no count", "Pass whole numbers")
        return FAMILIES[self.family](trials, theta.get("dispersion", 1.0))

    @property
    def _counts(self) -> Counts:
        seen = self._table.observed
        return Counts(self._table.y[seen], self._offset[seen], self._family({}, self._table.units.take(seen)))

    def _space(self, fixed: dict[str, float], variance: float) -> Space:
        space = super()._space(fixed, variance)
        more = {name: Axis.logarithmic(1e-4, 1e5) for name in self._more_parameters if name not in fixed}
        return replace(space, axes={**space.axes, **more})

    def _draw(self, domain: Domain, theta: dict[str, float], beta: Array, rng: np.random.Generator, size: int) -> Array:
        return self._family(theta, self._table.units).draw(super()._draw(domain, theta, beta, rng, size).T, rng).T

    @estimator
    def fit(
        self,
        method: str = "reml",
        *,
        coefficients: str = "marginal",
        draws: int = 4000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
    ) -> GeneralisedResults:
        """Estimate the parameters.

        Parameters
        ----------
        method
            `"reml"` or `"ml"`, by the Laplace approximation; or `"bayes"`.
        coefficients
            `"marginal"` maximises the Laplace likelihood, as lme4 and glmmTMB do. `"mode"` is their joint mode with
            the latent values, as in spmodel, whose intercept is biased where counts are low.
        draws, chains, seed, priors
            For `"bayes"`: the draws in all, over so many chains; and scipy distributions by parameter name.
        """
        check_choice("method", method, ("reml", "ml", "bayes"))
        check_choice("coefficients", coefficients, COEFFICIENTS)
        used_options(GeneralisedModel.fit, () if method == "bayes" else ("coefficients",), coefficients=coefficients)
        domain, counts = self._domain, self._counts
        check_response_varies(counts.y, self.endog_names)
        check_offset(counts, self._table.offset_text, self._offset_is_exposure)
        options = self._sampler_options(method, draws=draws, chains=chains, seed=seed, priors=priors)
        if method == "bayes":
            return GeneralisedResults(
                self, latent.sample(domain, counts, self._fixed, self._more_parameters, **options), **options
            )
        refuse_separation(counts, domain.design[self._table.observed], domain.names, self._basis)
        space = self._space(self._fixed, typical_variance(domain, counts))
        fit = by_laplace(domain, counts, space, self._start, method, coefficients)
        return GeneralisedResults(self, fit, coefficients=coefficients)


class PointGLM(GeneralisedModel, PointModel):
    """Counts or proportions at points, whose linear predictor follows `PointLM`'s model.

    It takes `PointLM`'s arguments, and these.

    Parameters
    ----------
    family
        `"poisson"`, `"binomial"` or `"nbinomial"`, whose variance is μ + μ²/`dispersion`.
    trials
        For the binomial: a column, an expression, an array or a number. The default is 1.
    """

    _title = "spatial generalised linear model for points"


class ArealGLM(GeneralisedModel, ArealModel):
    """Counts or proportions on areas, whose linear predictor follows `ArealLM`'s model.

    It takes `ArealLM`'s arguments, and `family` and `trials` as for `PointGLM`.
    """

    _title = "spatial generalised linear model for areas"
