"""Totals of counts, rates and back-transformed values, from joint draws of the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array, Sparse
from ..inputs.logarithm import Logarithm
from ..inputs.precisions import case_weights, typical_weight
from ..parameters import NUGGET
from ..predictors.base import Predictor
from ..predictors.engine import Forecast, Plan
from ..predictors.signal import over_nugget, signal_plan
from . import predictive
from .protocol import Fit


@dataclass(frozen=True)
class DrawnTotals:
    """Weighted sums of a plan's rows, on the scale of a family or with a logarithm undone.

    Attributes
    ----------
    weights
        Groups × the rows of the frame.
    is_continuous
        Whether each row stands for an area, over which its nugget and the chance in its count average out.
    """

    fit: Fit
    plan: Plan
    predictor: Predictor
    weights: Sparse
    logarithm: Logarithm | None
    is_continuous: bool

    def _sample(self, size: int, rng: np.random.Generator, heavy_tails: bool) -> Array:
        fit = self.fit
        sample = np.zeros((size, self.weights.shape[0]))
        if not self.weights.nnz:
            return sample
        family = predictive.response_family(fit, self.plan, self.predictor)
        on_scale = family.mean if family is not None else (self.logarithm or Logarithm()).undo
        plan = signal_plan(self.plan) if self.is_continuous else self.plan
        for block, link in predictive.link_draws(fit, plan, self.predictor, size, rng, "total", heavy_tails):
            if self.is_continuous:
                values = over_nugget(on_scale, link, self._nuggets(size)[block, None] / self._case_weights)
            elif family is None or predictive.gives_rates(plan):
                values = on_scale(link)
            else:
                values = predictive.draw_responses(fit, family, link, size, block, rng)
            sample[block] = (self.weights @ values.T).T
        return sample

    @cached_property
    def _case_weights(self) -> Array:
        """An area that has no weight is made of typical rows."""
        table = self.fit.table
        rows = self.plan.rows
        weights = np.ones(len(rows.frame))
        weights[rows.rows] = case_weights(table, rows, self.plan.own, of_new_rows=typical_weight(table))
        return weights

    def _nuggets(self, size: int) -> Array:
        posterior = self.fit.posterior
        return (
            np.full(size, self.fit.plug_in.theta[NUGGET])
            if posterior is None
            else posterior.chosen_values(NUGGET, size)
        )

    def forecast(self, frame: pd.DataFrame, known: Array, size: int, rng: np.random.Generator) -> Forecast:
        """The totals, plus what is `known` of each. `frame` describes the groups."""
        sample = known + self._sample(size, rng, heavy_tails=True)
        for_moments = sample
        if self.fit.plug_in.small_sample is not None:  # the exponential of a t variable has no mean
            for_moments = known + self._sample(size, rng, heavy_tails=False)
        return Forecast(frame, self.predictor, for_moments.mean(axis=0), for_moments.std(axis=0), sample=sample)
