"""Cheap stand-ins for log |I − ρW| that an optimiser can call thousands of times."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import spence

from .._typing import Array
from .resolvent import Resolvent

Curve = Callable[[Array], Array]


def series_surrogate(resolvent: Resolvent) -> Curve:
    """−Σ ρᵏ tr(Wᵏ)/k for |ρ| < upper, with no factorisation.

    The first four traces are exact. Later ones fall like 1/k, as the return probability of a
    random walk in the plane does, and that tail sums to a dilogarithm.
    """
    w = resolvent.w * resolvent.upper
    square = w @ w
    square_transposed = square.T.tocsr()
    trace2 = square.diagonal().sum()
    trace3 = square_transposed.multiply(w).sum()
    trace4 = square_transposed.multiply(square).sum()

    def curve(rho: Array) -> Array:
        x = rho / resolvent.upper
        even = spence(1 - x * x) / 4
        odd = spence(1 - x) - even
        edge = np.log1p(-x) + x + x**2 / 2 + x**3 / 3 + x**4 / 4  # the eigenvalue that bounds ρ
        return edge - trace2 * x**2 / 2 - 3 * trace3 * (odd - x) - 4 * trace4 * (even - x * x / 4)

    return curve


def logit_grid(lower: float, upper: float, size: int, logit_limit: float = 7.0) -> Array:
    """Points of (lower, upper) that crowd towards both ends, with logits evenly spaced within ±`logit_limit`."""
    return lower + (upper - lower) / (1 + np.exp(-np.linspace(-logit_limit, logit_limit, size)))


def interpolant(function: Callable[[float], float], lower: float, upper: float, nodes: int = 25) -> Curve:
    """A Chebyshev series through exact values, in the logit of ρ, where the ends are smooth.

    It holds from 1e-4 of the way in from each end, and goes on as a straight line beyond.
    """
    logit_limit = 9.0

    def exact(t: Array) -> Array:
        return np.array([function(float(r)) for r in lower + (upper - lower) / (1 + np.exp(-t))])

    series = np.polynomial.Chebyshev.interpolate(exact, nodes - 1, domain=[-logit_limit, logit_limit])
    slope = series.deriv()

    def curve(rho: Array) -> Array:
        t = np.log((rho - lower) / (upper - rho))
        inside = np.clip(t, -logit_limit, logit_limit)
        return series(inside) + slope(inside) * (t - inside)

    return curve


def corrected(resolvent: Resolvent, surrogate: Curve, centre: float, known: dict[float, float]) -> Curve:
    """The surrogate, bent to pass through exact values at and around `centre`.

    Exact values that earlier calls left in `known` are reused, so the first call costs three
    factorisations and each later one, as the centre settles, costs one.
    """
    h = 0.002 * resolvent.margin(centre)

    def spaced() -> list[float]:
        """Up to four known values of ρ near the centre, nearest first, of which no two nearly coincide."""
        near: list[float] = []
        for rho in sorted(known, key=lambda rho: abs(rho - centre)):
            if abs(rho - centre) < 16 * h and all(abs(rho - other) > h / 10 for other in near):
                near.append(rho)
        return near[:4]

    if len(spaced()) < 3:
        known.update({rho: resolvent.logdet(rho) for rho in (centre - h, centre + h, centre)})
    # One close pair of nodes pins the slope; a third would let rounding into the curvature.
    near = spaced()
    if abs(near[0] - centre) > h / 400:
        near.append(centre)
        known[centre] = resolvent.logdet(centre)
    nodes = np.array(near)
    gap = np.array([known[rho] for rho in near]) - surrogate(nodes)
    coefficients = np.linalg.solve(np.vander((nodes - centre) / h), gap)
    # Far from the nodes a polynomial runs wild, so there the correction only keeps its slope.
    slope = np.polyder(coefficients)

    def curve(rho: Array) -> Array:
        u = (rho - centre) / h
        inside = np.clip(u, -80, 80)
        return surrogate(rho) + np.polyval(coefficients, inside) + np.polyval(slope, inside) * (u - inside)

    return curve


def piecewise(function: Callable[[float], float], lower: float, upper: float) -> Callable[[float], float]:
    """`function` to about eleven digits, by polynomial pieces in the logit of ρ that are made as they are needed."""

    @cache
    def piece(k: int) -> list[float]:
        """The polynomial for logits within ½ of k, with its highest power first."""

        def exact(u: Array) -> Array:
            return np.array([function(lower + (upper - lower) / (1 + math.exp(-k - v / 2))) for v in u])

        series = np.polynomial.Chebyshev.interpolate(exact, 8)
        return list(np.polynomial.chebyshev.cheb2poly(series.coef)[::-1])

    def curve(rho: float) -> float:
        t = math.log((rho - lower) / (upper - rho))
        total = 0.0
        for coefficient in piece(round(t)):
            total = total * 2 * (t - round(t)) + coefficient
        return total

    return curve
