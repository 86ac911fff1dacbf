"""Bands within which the whole of a plot lies 95 times in 100, if its rows are independent and calibrated."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.special import bdtr, betaincinv

from .._typing import Array
from ..errors import count
from ._axes import REFERENCE

MISS = 0.05  # the chance that some point leaves a band
MOST_RANKS = 400  # at which a band is computed
_ID = f"{REFERENCE} band of "


class OrderLimits(NamedTuple):
    """Limits for the sorted values of a uniform sample, at some ranks from 1."""

    ranks: Array
    lower: Array
    upper: Array


def order_limits(size: int) -> OrderLimits:
    """A band of equal local levels: each sorted value has a beta distribution, and the same chance to leave it.

    The divisor that turns the whole band's chance into that local one was fitted to simulated samples of 2 to 50,000.
    """
    log_size = np.log(size)
    local = MISS / (1 + 0.64 * log_size + 0.85 * log_size**2)
    if size <= MOST_RANKS:
        ranks = np.arange(1, size + 1)
    else:  # the band bends most in the tails
        half = np.geomspace(1, size / 2, MOST_RANKS // 2).round().astype(int)
        ranks = np.union1d(half, size + 1 - half)
    lower = betaincinv(ranks, size + 1 - ranks, local / 2)
    upper = betaincinv(ranks, size + 1 - ranks, 1 - local / 2)
    return OrderLimits(ranks, lower, upper)


def distribution_limits(size: int) -> tuple[Array, Array, Array]:
    """The same band for the sample's distribution function: values, and the lowest and highest shares at each."""
    ranks, lower, upper = order_limits(size)
    x = np.unique(np.r_[0, lower, upper, 1])
    if len(ranks) < size:
        lowest = np.interp(x, upper, (ranks - 1) / size, left=0, right=1)
        highest = np.interp(x, lower, ranks / size, left=0, right=1)
        return x, lowest, highest
    lowest = np.searchsorted(upper, x[:-1], side="right") / size
    highest = np.searchsorted(lower, x[:-1], side="right") / size
    return np.repeat(x, 2)[1:-1], np.repeat(lowest, 2), np.repeat(highest, 2)


def density_limits(size: int, bins: int) -> tuple[float, float]:
    """Bonferroni's limits for every bar of a uniform sample's histogram. Whole counts make them a little wide."""
    tail = MISS / bins / 2
    lowest, highest = np.searchsorted(bdtr(np.arange(size + 1), size, 1 / bins), [tail, 1 - tail])
    return lowest * bins / size, highest * bins / size


def shade(ax: Axes, x: Array, lower: Array, upper: Array, size: int) -> None:
    """Draw the band of a sample of this size. Overlaid samples share one, which is that of the smallest."""
    label = f"{1 - MISS:.0%} simultaneous band"
    for earlier in [one for one in ax.collections if str(one.get_gid()).startswith(_ID)]:
        earlier_size = int(str(earlier.get_gid()).removeprefix(_ID))
        if earlier_size == size:
            return
        label += f" for {count(min(size, earlier_size), 'row')}"
        if earlier_size < size:
            earlier.set_label(label)
            return
        earlier.remove()
    ax.fill_between(x, lower, upper, color="0.5", alpha=0.25, linewidth=0, zorder=0, label=label, gid=f"{_ID}{size}")
