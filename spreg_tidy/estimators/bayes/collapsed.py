"""The posterior of a Gaussian model, with β (and if possible the scale) integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...errors import InputError
from ...estimates import Estimates
from ...linalg.blas import one_thread
from ...linalg.dense import triangle, triangular_inverse
from ...linalg.differences import jacobian
from ...memory import room_for_draws
from ...parameters import Distribution
from ...progress import track
from . import nuts
from .diagnostics import posterior_estimates
from .priors import CoefficientPrior, SampledParameter

NEGLIGIBLE = 16.0  # in log density, below the highest


@dataclass(frozen=True)
class ConditionalRegression:
    """The regression at some spatial parameters, with the covariance at scale 1.

    Attributes
    ----------
    log_volume
        −½ log |Σ| − ½ log |X'Σ⁻¹X|, up to a constant.
    root
        A square root of the covariance of β.
    squares
        The generalised sum of squared residuals.
    """

    log_volume: float
    beta: Array
    root: Array
    squares: float


class _Evaluation(NamedTuple):
    """The marginal posterior at one point."""

    log_density: float
    values: dict[str, float]  # the sampled parameters, on their own scales
    conditional: ConditionalRegression | None  # the distribution of β; None where the covariance is singular


@dataclass
class Collapsed:
    """A sampler for the parameters that remain once β is integrated out, and then for β given them.

    Up to two such parameters are drawn from a grid; more go to NUTS. Throughout, `t` holds their positions on the
    real line.

    Attributes
    ----------
    given
        Fits the regression at values of `parameters`. It returns None where the covariance is singular.
    prior
        The prior of the coefficients.
    scaled
        The variances that one common scale multiplies. The first is that scale; the others' parameters are ratios.
    scale_prior
        None for 1/σ², under which the scale integrates out if every coefficient is flat.
    hints
        Where some parameters are expected to lie.
    relabel
        Given the parameters' names and the draws, it gives the draws as they are to be reported.
    """

    parameters: list[SampledParameter]
    given: Callable[[dict[str, float]], ConditionalRegression | None]
    n: int
    prior: CoefficientPrior
    scaled: list[str]
    scale_prior: Distribution | None
    typical_scale: float
    hints: dict[str, tuple[float, float]] = field(default_factory=dict)
    relabel: Callable[[list[str], Array], Array] | None = None

    def __post_init__(self) -> None:
        from scipy import stats

        self._integrates_scale = bool(self.scaled) and self.scale_prior is None and not self.prior.rows.any()
        self._sampled = list(self.parameters)
        if self.scaled and not self._integrates_scale:
            prior = self.scale_prior or stats.loguniform(1e-8 * self.typical_scale, 1e8 * self.typical_scale)
            self._sampled.append(SampledParameter(self.scaled[0], 0.0, np.inf, prior))

    def _evaluate(self, t: Array | tuple[float, ...]) -> _Evaluation:
        positions = list(zip(self._sampled, t, strict=True))
        values = {parameter.name: parameter.natural(position)[0] for parameter, position in positions}
        regression = self.given({parameter.name: values[parameter.name] for parameter in self.parameters})
        if regression is None:
            return _Evaluation(-np.inf, values, None)
        log_prior = sum(parameter.log_prior(position)[0] for parameter, position in positions)
        log_density = regression.log_volume + log_prior
        p = len(regression.beta)
        df = self.n - p
        if self._integrates_scale:
            return _Evaluation(log_density - df / 2 * np.log(max(regression.squares, 1e-300)), values, regression)

        scale = values[self.scaled[0]] if self.scaled else 1.0
        # In units of the root, the prior is further rows of a least-squares problem.
        root = regression.root * np.sqrt(scale)
        prior_rows = np.column_stack([self.prior.rows @ root, self.prior.targets - self.prior.rows @ regression.beta])
        r = triangle(np.vstack([prior_rows, np.eye(p, p + 1)]))
        shrinkage = triangular_inverse(r[:p, :p])
        deviance = df * np.log(scale) + regression.squares / scale + r[p, p] ** 2
        log_density += np.log(np.abs(np.diag(shrinkage))).sum() - deviance / 2
        posterior_root = root @ shrinkage
        posterior_mean = regression.beta + posterior_root @ r[:p, p]
        conditional = ConditionalRegression(log_volume=0.0, beta=posterior_mean, root=posterior_root, squares=0.0)
        return _Evaluation(log_density, values, conditional)

    def _on_grid(self, box: Array, size: int) -> tuple[Array, Array]:
        """The points of a grid on `box`, one a row, and the log density less its highest, in the grid's shape."""
        points = list(product(*[np.linspace(low, high, size) for low, high in box]))
        log_density = np.array([self._evaluate(t).log_density for t in track(points, "Posterior grid")])
        if not np.isfinite(log_density.max()):
            raise InputError("The covariance is singular wherever the priors have mass. Allow a nugget (ie).")
        relative = log_density - log_density.max()
        return np.array(points).reshape(len(points), len(box)), relative.reshape([size] * len(box))

    def _box(self) -> Array:
        """Each parameter's limits in t that enclose the posterior. Coarse grids move in on its mass, or out to it."""
        if not self._sampled:
            return np.zeros((0, 2))
        spans = np.array([parameter.span for parameter in self._sampled])
        box = spans.copy()
        for k, parameter in enumerate(self._sampled):
            if parameter.name in self.hints:
                box[k] = parameter.position(np.array(self.hints[parameter.name]))
        size = 41 if len(box) == 1 else 19
        for _ in range(12):
            _, log_density = self._on_grid(box, size)
            with_mass = np.argwhere(log_density > -NEGLIGIBLE)
            first = with_mass.min(axis=0)
            last = with_mass.max(axis=0)
            # Go one node beyond the mass, or half the box beyond an edge that it touches.
            low_node = np.where(first == 0, -size // 2, first - 1)
            high_node = np.where(last == size - 1, 1.5 * size, last + 1)
            step = np.ptp(box, axis=1) / (size - 1)
            previous = box
            box = np.clip(box[:, :1] + np.c_[low_node, high_node] * step[:, None], spans[:, :1], spans[:, 1:])
            is_enclosed = (box[:, 0] >= previous[:, 0]).all() and (box[:, 1] <= previous[:, 1] + 1e-9).all()
            is_resolved = (last - first > size / 3).all()
            if is_enclosed and is_resolved:
                break
        return box

    def _draw_from_grid(self, nodes: int, size: int, rng: np.random.Generator) -> Array:
        points, log_density = self._on_grid(self._box(), nodes)
        density = np.exp(log_density)
        return points[rng.choice(len(points), size, p=density.ravel() / density.sum())]

    def _log_density_and_gradient(self, t: Array) -> tuple[float, Array]:
        def log_density(at: Array) -> Array:
            return np.array(self._evaluate(at).log_density)

        return self._evaluate(t).log_density, jacobian(log_density, t, np.full(len(t), 1e-5))

    def _draw_given(self, t: Array, size: int, names: list[str], rng: np.random.Generator) -> Array:
        """`size` rows of β and the parameters in `names`, drawn given one value of t."""
        _, values, conditional = self._evaluate(t)
        assert conditional is not None
        p = len(conditional.beta)
        root = conditional.root * np.sign(np.diag(conditional.root))  # its signs would follow the order of the rows
        noise = rng.standard_normal((size, p)) @ root.T
        columns = {name: np.full(size, value) for name, value in values.items()}
        if self._integrates_scale:
            scale = conditional.squares / rng.chisquare(self.n - p, size)
            noise *= np.sqrt(scale)[:, None]
            columns[self.scaled[0]] = scale
        for name in self.scaled[1:]:  # from ratios to variances
            columns[name] = columns[name] * columns[self.scaled[0]]
        return np.column_stack([conditional.beta + noise, *[columns[name] for name in names]])

    def sample(
        self, fixed: dict[str, float], draws: int, chains: int, rng: np.random.Generator, nodes: tuple[int, int]
    ) -> Estimates:
        """Draw from the posterior. `nodes` is the size of a grid along each axis, in one dimension and in two."""
        size = chains * nuts.per_chain(draws, chains)
        p = len(self.prior.targets)
        dimensions = len(self._sampled)
        names = [parameter.name for parameter in self.parameters]
        names += [name for name in self.scaled if name not in names]
        divergences: int | None = None
        with room_for_draws("draws=", size, p + len(self.parameters)), one_thread(self.n < 600):
            if dimensions <= 2:
                t = self._draw_from_grid(nodes[1] if dimensions == 2 else nodes[0], size, rng)
            else:
                start = np.array([parameter.centre for parameter in self._sampled])
                t, divergences = nuts.sample(self._log_density_and_gradient, np.copy, start, draws, chains, rng)
                t = t.reshape(size, dimensions)
            out = np.empty((size, p + len(names)))
            distinct, which = np.unique(t, axis=0, return_inverse=True)
            for number, point in enumerate(track(distinct, "Drawing")):
                rows = np.flatnonzero(which.ravel() == number)
                out[rows] = self._draw_given(point, len(rows), names, rng)
        if self.relabel is not None:
            out = self.relabel(names, out)
        by_chain = out.reshape(chains, size // chains, out.shape[1])
        return posterior_estimates(by_chain, self.prior.basis, names, fixed, divergences)
