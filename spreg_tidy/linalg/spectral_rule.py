"""Sums of a smooth function over the eigenvalues of W, without those eigenvalues where W is large."""

from functools import cached_property

import numpy as np

from .._typing import Array
from .logdet import logit_grid
from .resolvent import Resolvent

EXACT_UP_TO = 500  # units


class SpectralRule:
    """Nodes and weights with which Σ weight·f(node) is the sum of f over the eigenvalues.

    For a small W the nodes are the eigenvalues. For a large one they are real points between the extreme eigenvalues.
    Their weights make the rule exact for log(1 − ρω) at many values of ρ, whose sums are sparse log-determinants. Any
    function that is smooth between the extremes is very nearly a combination of those.
    """

    def __init__(self, resolvent: Resolvent) -> None:
        self._resolvent = resolvent

    @cached_property
    def outline(self) -> Array:
        """The eigenvalues or, for a large W, the two with the extreme real parts."""
        resolvent = self._resolvent
        if resolvent.n <= EXACT_UP_TO:
            return np.linalg.eigvals(resolvent.w.toarray())
        return np.array([1 / resolvent.lower, 1 / resolvent.upper])

    def nodes_and_weights(self, without_largest: bool) -> tuple[Array, Array]:
        """The rule for all the eigenvalues, or for all but the largest."""
        resolvent = self._resolvent
        left_out = int(without_largest)
        if resolvent.n <= EXACT_UP_TO:
            nodes = self.outline[np.argsort(-self.outline.real)][left_out:]
            return nodes, np.ones(len(nodes))
        smallest, largest = self.outline
        nodes = smallest + (largest - smallest) * (1 + np.polynomial.chebyshev.chebpts2(200)) / 2
        values = logit_grid(resolvent.lower, resolvent.upper, 24, logit_limit=6.0)
        functions = np.vstack([np.ones(len(nodes)), nodes / largest, np.log1p(-np.outer(values, nodes))])
        sums = np.r_[resolvent.n, 0.0, [resolvent.logdet(float(value)) for value in values]]
        return nodes, np.linalg.lstsq(functions, sums - left_out * functions[:, -1], rcond=1e-11)[0]
