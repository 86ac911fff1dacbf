"""Specification tests for a static panel."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from ..estimates import Estimates
from ..estimators.econometric.panel import highest
from ..linalg.basis import Basis, distinct_columns
from ..linalg.dense import triangle
from ..parameters import Theta
from ..specifications.panel import PanelSpecification
from ..specifications.panel_effects import EffectsRegression, PanelEffects
from ..specifications.period_graphs import PeriodGraphs
from . import specification_tests
from .hypotheses import Test
from .lagrange import LeastSquares, lagrange_tests

RANDOM = PanelEffects("random")


def panel_tests(
    specification: PanelSpecification, estimates: Estimates, held: Callable[[Theta], float], exogenous: bool
) -> list[Test]:
    """`held` gives the highest log-likelihood with more parameters fixed. Most tests need `exogenous` covariates."""
    tests = list(specification_tests.walds(estimates))
    if estimates.method == "ml":
        tests += specification_tests.ratios(estimates, held)
    if not exogenous:
        return tests
    if not specification.effects.by_period:
        tests += _mundlak(specification)
    graphs = specification.graphs
    table = specification.table
    if not specification.weights and table.places is not None and table.places.polygonal:
        graphs = PeriodGraphs(specification.on_default_weights(), graphs.layout)
    if graphs.lattice.w.w.nnz:
        tests += lagrange_tests(graphs, specification.effects, specification.data, table.x, specification.form)
    return tests + _entity_effects(specification)


def _independent_columns(specification: PanelSpecification, *more: Array) -> tuple[Array, Array]:
    """A working basis of a constant, all the formula's columns and some more, and a mark on those that it keeps."""
    columns = specification.columns(specification.full_form)
    every = np.column_stack([np.ones(len(columns)), columns, *more])
    seen = specification.table.observed
    keep = distinct_columns(every[seen], triangle(every[seen]))
    return Basis.of(every[np.ix_(seen, keep)]).working(every[:, keep]), keep


def _entity_effects(specification: PanelSpecification) -> list[Test]:
    """Breusch and Pagan's test that pooled least squares needs no entity effects, in Baltagi and Li's form."""
    layout = specification.layout
    data = specification.data._replace(design=_independent_columns(specification)[0])
    pooled = PanelEffects("time" if specification.effects.by_period else "none")
    fit = LeastSquares(specification.graphs, pooled, data, specification.basis.tolerance)
    weights = fit.on_effects.weights
    scaled = np.sqrt(weights) * fit.residuals
    cross_products = (np.bincount(layout.entity, scaled) ** 2).sum() - scaled @ scaled
    variance = 2 * fit.sigma2**2 * ((np.bincount(layout.entity, weights) ** 2).sum() - weights @ weights)
    if not variance > 0:
        return []
    return [Test("lm_effects", "pooled least squares needs no entity effects", cross_products**2 / variance, df=1)]


def _mundlak(specification: PanelSpecification) -> list[Test]:
    """The likelihood ratio for adding each entity's mean covariates to the model with random effects.

    Hausman's own statistic divides by a difference of covariances, which is not positive definite just when the
    random effects are most wrong.
    """
    data = specification.data
    layout = specification.layout
    columns = specification.columns(specification.full_form)
    means = EffectsRegression(RANDOM, layout, data.case_weights).entity_means(columns)[layout.entity]
    working, keep = _independent_columns(specification, means)
    without_means = int(keep[: 1 + columns.shape[1]].sum())
    added = int(keep.sum()) - without_means
    if not added or keep.sum() >= data.observed.sum():
        return []
    fixed = {name: value for name, value in specification.fixed.items() if name != "ratio"}
    small = highest(specification.graphs, RANDOM, data._replace(design=working[:, :without_means]), fixed).llf
    large = highest(specification.graphs, RANDOM, data._replace(design=working), fixed).llf
    # The means are tested as in a regression with a row for each entity, which has this correction.
    entities = layout.shape[0]
    bartlett = max(entities - added / 2 - 2, 1) / entities
    null = "the effects are unrelated to the covariates (Mundlak, with Bartlett's correction)"
    return [Test("hausman", null, 2 * (large - small), added, bartlett=bartlett)]
