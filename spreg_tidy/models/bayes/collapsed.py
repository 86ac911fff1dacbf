"""The posterior of a Gaussian model, with β (and if possible the scale) integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from ..._typing import Array
from ...errors import InputError
from ...linalg.blas import one_thread
from ...linalg.dense import triangle, triangular_inverse
from ...linalg.differences import jacobian
from ...memory import room_for_draws
from ...progress import track
from ..fit import Fit
from . import nuts
from .posterior import posterior_fit
from .priors import CoefficientPrior, Parameter

NEGLIGIBLE = 16.0  # in log density, below the highest


@dataclass(frozen=True)
class Conditional:
    """The regression at some spatial parameters, with the covariance at scale 1.

    Attributes
    ----------
    log_volume
        −½ log |Σ| − ½ log |X'Σ⁻¹X|, up to a constant.
    root
        Of the covariance of β.
    """

    log_volume: float
    beta: Array
    root: Array
    squares: float


@dataclass
class Collapsed:
    """Up to two parameters that remain are drawn from a grid; more go to NUTS.

    Attributes
    ----------
    prior
        That of the coefficients.
    scaled
        The variances that one common scale multiplies. The first is that scale; the others' parameters are ratios.
    scale_prior
        None for 1/σ², under which the scale integrates out if every coefficient is flat.
    hints
        Where some parameters are expected to lie.
    """

    parameters: list[Parameter]
    given: Callable[[dict[str, float]], Conditional | None]
    n: int
    prior: CoefficientPrior
    scaled: list[str]
    scale_prior: Any
    typical_scale: float
    hints: dict[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        from scipy import stats

        self._integrated = bool(self.scaled) and self.scale_prior is None and not self.prior.rows.any()
        self._sampled = list(self.parameters)
        if self.scaled and not self._integrated:
            prior = self.scale_prior or stats.loguniform(1e-8 * self.typical_scale, 1e8 * self.typical_scale)
            self._sampled.append(Parameter(self.scaled[0], 0.0, np.inf, prior))

    def _at(self, t: Any) -> tuple[float, dict[str, float], Conditional | None]:
        """The log density, the parameters, and the distribution of β."""
        values = {p.name: p.natural(v)[0] for p, v in zip(self._sampled, t, strict=True)}
        found = self.given({p.name: values[p.name] for p in self.parameters})
        if found is None:
            return -np.inf, values, None
        total, df = (
            found.log_volume + sum(p.log_prior(v)[0] for p, v in zip(self._sampled, t, strict=True)),
            self.n - len(found.beta),
        )
        if self._integrated:
            return total - df / 2 * np.log(max(found.squares, 1e-300)), values, found
        scale = values[self.scaled[0]] if self.scaled else 1.0
        # In units of the root, the prior is further rows of a least-squares problem.
        root = found.root * np.sqrt(scale)
        p = len(root)
        prior_rows = np.column_stack([self.prior.rows @ root, self.prior.targets - self.prior.rows @ found.beta])
        r = triangle(np.vstack([prior_rows, np.eye(p, p + 1)]))
        shrink = triangular_inverse(r[:p, :p])
        pull = r[:p, p]
        total += np.log(np.abs(np.diag(shrink))).sum() - (df * np.log(scale) + found.squares / scale + r[p, p] ** 2) / 2
        return total, values, Conditional(0.0, found.beta + root @ shrink @ pull, root @ shrink, 0.0)

    def _grid(self, nodes: int) -> tuple[Array, Array]:
        """Points and their probabilities. Coarse grids move in on the mass, or out to it, before the fine one."""
        spans = np.array([p.span for p in self._sampled]).reshape(-1, 2)
        hinted = [p.position(np.array(self.hints[p.name])) if p.name in self.hints else p.span for p in self._sampled]
        box = np.array(hinted).reshape(-1, 2)

        def heights(size: int) -> tuple[list[Array], Array]:
            axes = [np.linspace(low, high, size) for low, high in box]
            values = np.array([self._at(t)[0] for t in track(list(product(*axes)), "Posterior grid")])
            if not np.isfinite(values.max()):
                raise InputError("The covariance is singular wherever the priors have mass. Allow a nugget (ie).")
            return axes, (values - values.max()).reshape([size] * len(box))

        size = 41 if len(box) == 1 else 19
        for _ in range(12 * bool(len(box))):
            found, before = np.argwhere(heights(size)[1] > -NEGLIGIBLE), box.copy()
            first, last, step = found.min(axis=0), found.max(axis=0), np.ptp(box, axis=1) / (size - 1)
            ends = np.c_[np.where(first == 0, -size // 2, first - 1), np.where(last == size - 1, 1.5 * size, last + 1)]
            box = np.clip(box[:, :1] + ends * step[:, None], spans[:, :1], spans[:, 1:])
            if (
                (box[:, 0] >= before[:, 0]).all()
                and (box[:, 1] <= before[:, 1] + 1e-9).all()
                and (last - first > size / 3).all()
            ):
                break
        axes, values = heights(nodes)
        return np.array(list(product(*axes))).reshape(values.size, len(box)), np.exp(values).ravel() / np.exp(
            values
        ).sum()

    def _density(self, t: Array) -> tuple[float, Array]:
        return self._at(t)[0], jacobian(lambda v: np.array(self._at(v)[0]), t, np.full(len(t), 1e-5))

    def sample(
        self, fixed: dict[str, float], draws: int, chains: int, rng: np.random.Generator, nodes: tuple[int, int]
    ) -> Fit:
        """`nodes` is the size of a grid along each axis, in one dimension and in two."""
        size, k = chains * nuts.per_chain(draws, chains), len(self._sampled)
        divergences: int | None = None
        with room_for_draws("draws=", size, len(self.prior.targets) + len(self.parameters)), one_thread(self.n < 600):
            if k <= 2:
                points, chances = self._grid(nodes[k == 2])
                t = points[rng.choice(len(points), size, p=chances)]
            else:
                start = np.array([p.centre for p in self._sampled])
                t, divergences = nuts.sample(self._density, np.copy, start, draws, chains, rng)
                t = t.reshape(size, k)
            names, p = list(dict.fromkeys([q.name for q in self.parameters] + self.scaled)), len(self.prior.targets)
            out = np.empty((size, p + len(names)))
            distinct, which = np.unique(t, axis=0, return_inverse=True)
            for number, point in enumerate(track(distinct, "Drawing")):
                rows, (_, values, found) = np.flatnonzero(which.ravel() == number), self._at(point)
                assert found is not None
                scale = np.full(len(rows), values.get(self.scaled[0], 1.0) if self.scaled else 1.0)
                root = found.root * np.sign(np.diag(found.root))  # its signs would follow the order of the rows
                noise = rng.standard_normal((len(rows), p)) @ root.T
                if self._integrated:
                    scale = found.squares / rng.chisquare(self.n - p, len(rows))
                    noise *= np.sqrt(scale)[:, None]
                values |= dict.fromkeys(self.scaled[:1], 1.0)
                out[rows] = np.column_stack(
                    [found.beta + noise, *[values[q] * scale ** (q in self.scaled) for q in names]]
                )
        by_chain = out.reshape(chains, size // chains, out.shape[1])
        return posterior_fit(by_chain, self.prior.basis, names, fixed, divergences)
