"""The covariance of linear combinations of rows at points, without their whole covariance matrix."""

from collections.abc import Iterator

import numpy as np

from .._typing import Array
from ..covariances.kernel import Kernel
from ..covariances.pairs import panels
from ..covariances.sites import Sites
from ..progress import track
from .chain import Vecchia, chains_by_term


def exact_factors(kernel: Kernel, sites: Sites, weights: Array) -> Iterator[tuple[Array, Array]]:
    """Pairs of matrices whose products U'V add up to a matrix whose symmetric part is the weights' covariance."""
    strips = list(panels(len(sites)))
    for rows, columns in track(strips, "Covariances") if len(strips) > 1 else strips:
        strip = kernel.between(sites.take(rows), sites.take(columns))
        strip[:, rows] /= 2  # the block on the diagonal is its own mirror image
        yield 2 * weights[rows], strip @ weights[columns]


def chain_factors(kernel: Kernel, sites: Sites, weights: Array, options: Vecchia) -> Iterator[tuple[Array, Array]]:
    """The same in linear time, with a chain of regressions for each term."""
    for loadings, chain in chains_by_term(kernel, sites, options):
        on_innovations = chain.propagate(np.ascontiguousarray(loadings[:, None] * weights), transpose=True)
        scaled = np.sqrt(chain.variance)[:, None] * on_innovations[chain.ordering.points]
        yield scaled, scaled
    for name in sites.groups.random:
        on_effects = sites.groups.design(name).T @ weights
        yield on_effects, kernel.values[name] * on_effects
