"""The no-U-turn sampler, from nutpie."""

import sys
from collections.abc import Callable

import numpy as np

from ..._typing import Array
from ...errors import check_count, generator
from ...linalg.blas import one_thread
from ...memory import room_for_draws
from . import libraries


def per_chain(draws: int, chains: int) -> int:
    """The length of each chain, rounded up so that together they have at least `draws`."""
    check_count("chains", chains)
    check_count("draws", draws, 4 * chains)
    return -(-draws // chains)


def sample(
    density: Callable[[Array], tuple[float, Array]],
    expand: Callable[[Array], Array],
    start: Array,
    draws: int,
    chains: int,
    rng: np.random.Generator,
) -> tuple[Array, int]:
    """Sample from a `density` that returns its logarithm and the gradient of that.

    The result is an array of chains × draws × whatever `expand` makes of each draw, and the number of divergences.
    """
    length = per_chain(draws, chains)

    def quiet(v: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):  # a trajectory may stray far before it is rejected
            value, gradient = density(v)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        return -np.inf, 0 * v

    shape = expand(start).shape
    nutpie = libraries.nutpie()
    with room_for_draws("draws=", draws, shape[0]), one_thread():
        model = libraries.nutpie("nutpie.compiled_pyfunc").from_pyfunc(
            len(start),
            lambda: quiet,
            lambda *seeds: lambda v: {"values": expand(v)},
            [np.dtype(float)],
            [shape],
            ["values"],
            make_initial_point_fn=lambda seed: start + generator(seed).uniform(-0.5, 0.5, len(start)),
        )
        trace = nutpie.sample(
            model,
            draws=length,
            tune=int(np.clip(length, 300, 600)),
            chains=chains,
            cores=1,  # the density holds the GIL, so more cores would only queue for it
            seed=int(rng.integers(2**31)),
            save_warmup=False,
            progress_bar=sys.stderr.isatty() or "ipykernel" in sys.modules,
            target_accept=0.9,
        )
    values = trace.posterior["values"].to_numpy()
    if values.shape[:2] != (chains, length):  # nutpie answers an interrupt with the draws so far
        raise KeyboardInterrupt
    return values, int(trace.sample_stats["diverging"].sum())
