"""The trace plot of a posterior's draws."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._typing import Array
from ..errors import InputError, check_count, count, examples
from ._axes import axes, finish, legend, name, text

MOST_PARAMETERS = 8
_LANE_HEIGHT = 0.84  # of the distance between lanes
_LANE = "lane of a trace"


def trace(
    draws: pd.DataFrame,
    parameters: str | Sequence[str] | None = None,
    *,
    chains: int | None = None,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Plot each chain's draws in their order. Chains that have converged overlap, and show no trend.

    Each parameter has a lane with a scale of its own. Its name, R-hat and effective sample size (ESS) are on the left,
    and its highest and lowest draws on the right. A parameter that is named alone is drawn on an ordinary axis.

    Parameters
    ----------
    draws
        What `res.posterior_draws()` returns: a column per parameter, with the chains end to end.
    parameters
        A name, or a list of names. By default all are shown or, of more than eight, those with the smallest ESS.
    chains
        The number of chains, for a table that does not come from `posterior_draws`. By default it is one.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    label
        A name that tells overlaid models apart. Their lanes go below the earlier ones.

    Returns
    -------
    Axes
        The one that was drawn on.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC", df).fit("bayes", seed=0)
    >>> st.plots.trace(res.posterior_draws(), "rho").get_xlabel()
    'Draw'
    """
    if not isinstance(draws, pd.DataFrame) or draws.empty:
        raise InputError("A trace plot needs a table of draws. Pass res.posterior_draws(), of a fit by method='bayes'.")
    shown = _chosen(draws, parameters)
    chain, step = _chain_and_step(draws, chains)
    ax = axes(ax)
    if isinstance(parameters, str):
        _draw_chains(ax, chain, step, draws[parameters].to_numpy(float), label)
        return finish(ax, "Draw", _title(draws, parameters), None)

    for parameter in shown:
        title = _title(draws, parameter) if label is None else f"{text(label)}: {_title(draws, parameter)}"
        _draw_chains(ax, chain, step, _new_lane(ax, draws[parameter].to_numpy(float), title), None)
    if parameters is None and len(shown) < draws.shape[1]:
        return finish(ax, f"Draw ({len(shown)} of {count(draws.shape[1], 'parameter')})", "", None)
    return finish(ax, "Draw", "", None)


def _chosen(draws: pd.DataFrame, parameters: str | Sequence[str] | None) -> list[Hashable]:
    """The columns to show. Of equal effective sizes the last are taken, since the coefficients come first."""
    names = list(draws.columns)
    if parameters is None:
        sizes = draws.attrs.get("ess", {})
        worst_first = sorted(names, key=lambda one: (sizes.get(one, np.inf), -names.index(one)))
        return sorted(worst_first[:MOST_PARAMETERS], key=names.index)
    wanted: list[Hashable] = [parameters] if isinstance(parameters, str) else list(parameters)
    unknown = [one for one in wanted if one not in names]
    if unknown or not wanted:
        given = examples(unknown) or "nothing"
        raise InputError(f"parameters= names {given}, which has no draws. Choose among {examples(names, 20)}.")
    return wanted


def _chain_and_step(draws: pd.DataFrame, chains: int | None) -> tuple[Array, Array]:
    """Each row's chain, and its place in it. The labels of `posterior_draws` tell those even after thinning."""
    if chains is None and "draws_per_chain" in draws.attrs and pd.api.types.is_integer_dtype(draws.index):
        return np.divmod(draws.index.to_numpy(), draws.attrs["draws_per_chain"])
    chains = 1 if chains is None else chains
    check_count("chains", chains)
    if len(draws) % chains:
        raise InputError(f"{count(len(draws), 'draw')} do not make {chains} chains of one length. Check chains=.")
    return np.divmod(np.arange(len(draws)), len(draws) // chains)


def _title(draws: pd.DataFrame, parameter: Hashable) -> str:
    """A parameter's name, above whichever of its diagnostics the table carries."""
    r_hat = draws.attrs.get("r_hat", {}).get(parameter, np.nan)
    size = draws.attrs.get("ess", {}).get(parameter, np.nan)
    diagnostics = []
    if not np.isnan(r_hat):
        diagnostics.append(f"R-hat {r_hat:.2f}")
    if not np.isnan(size):
        diagnostics.append(f"ESS {size:,.0f}")
    return f"{text(parameter)}\n{', '.join(diagnostics)}".rstrip()


def _new_lane(ax: Axes, values: Array, title: str) -> Array:
    """Label a lane below those that the Axes have, and give the values' heights in it."""
    lane = sum(line.get_gid() == _LANE for line in ax.lines)
    ax.axhline(-lane - 0.5, color="0.5", alpha=0.4, lw=0.6, gid=_LANE)
    titles = [tick.get_text() for tick in ax.get_yticklabels()][:lane]
    ax.set_yticks(-np.arange(lane + 1), [*titles, title], fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(-lane - 0.5, 0.5)
    lowest = np.nanmin(values)
    highest = np.nanmax(values)
    for value, side, alignment in ((highest, 1, "top"), (lowest, -1, "bottom")):
        height = side * _LANE_HEIGHT / 2 - lane
        ax.text(1, height, f" {value:.4g} ", transform=ax.get_yaxis_transform(), va=alignment, fontsize="x-small")
    return _LANE_HEIGHT * (values - (lowest + highest) / 2) / (highest - lowest or 1.0) - lane


def _draw_chains(ax: Axes, chain: Array, step: Array, values: Array, label: str | None) -> None:
    """A chain has one colour in every lane. With a label, the colour is that of the model."""
    colours = rcParams["axes.prop_cycle"].by_key().get("color", [rcParams["text.color"]])
    models = len(ax.get_legend_handles_labels()[0])
    lines: list[Line2D] = []
    for number in np.unique(chain):
        colour = colours[(number if label is None else models) % len(colours)]
        lines += ax.plot(step[chain == number] + 1, values[chain == number], color=colour, lw=0.6, alpha=0.6)
    ax.margins(x=0)
    if label is not None:
        lines[0].set_label(name(label))
        legend(ax)
