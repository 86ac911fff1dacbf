"""The gradient of Laplace's approximation in the parameters of a model for points.

Let K be the covariance of the working data, N their noise and α = K⁻¹(z − Xβ). Write P for K⁻¹ with the design
projected out where β moves with the mode, and for K⁻¹ itself where it is held. With the mode held, the gradient is that
of a linear model. But the mode moves, by NPKₖα, and the log-determinant moves with it: its slope in a latent value is
half that value's variance given the responses, times the slope of its curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array
from ...covariances.kernel import Kernel
from ...errors import SingularError
from ...families import Observations
from ...families.observations import Working
from ...fields.base import JointField
from ...fields.points import PointField
from ...linalg.newton import Score
from ...parameters import Parametrisation, Theta, Values

STEP = 2e-4  # in the position, for the differences of the gradient that make the Hessian
SAME_CURVATURE = 0.005  # a Hessian serves within this distance of where it was found
FAMILY_STEP = 1e-5  # relative to the value of one of the family's parameters


def latent_variances(noise: Array, precision_diagonal: Array) -> Array:
    """Those of the latent values given the working data."""
    return noise * (1 - noise * precision_diagonal)


def with_true_curvature(first: Array, working: Working, solve: Callable[[Array], Array]) -> Array:
    """The moves of the mode, from `first`, by which it would move if the working curvature were the true one."""
    noise = working.noise[:, None]
    moves = first
    for _ in range(50 if working.excess.max() > 1e-6 else 0):
        pulled = noise * working.excess[:, None] * moves
        previous = moves
        moves = first + pulled - noise * solve(pulled)
        if np.abs(moves - previous).max(initial=0.0) < 1e-10:
            break
    return moves


@dataclass(frozen=True)
class AtMode:
    """The approximation at one value of the parameters.

    Attributes
    ----------
    field, weighted_residuals
        Those of the working data: K and α.
    is_joint
        Whether β is at its joint mode with the latent values. Otherwise it is at the likelihood's maximum.
    """

    observations: Observations
    x: Array
    latent: Array
    field: JointField
    weighted_residuals: Array
    is_joint: bool
    reml: bool

    @cached_property
    def _solved_design(self) -> Array:
        """S, for which P = K⁻¹ − SS'."""
        basis = np.linalg.qr(self.x)[0]
        solved = self.field.solve(basis)
        return solved @ np.linalg.inv(np.linalg.cholesky(basis.T @ solved)).T

    def _projected(self, v: Array) -> Array:
        return self.field.solve(v) - self._solved_design @ (self._solved_design.T @ v)

    def derivatives(self, names: list[str], of_family: Values) -> tuple[Array, Array]:
        """The gradient in some values of the kernel and then in those of the family, and the kernel's information.

        That is a linear model's average information, which is only near the Hessian.
        """
        assert isinstance(self.field, PointField)
        alpha = self.weighted_residuals
        restricted = self._solved_design if self.reml else self.x[:, :0]
        traces, products, precision_diagonal = self.field.slopes(names, np.column_stack([restricted, alpha]))
        assert precision_diagonal is not None
        traces = traces - np.einsum("kij,ij->k", products[:, :, :-1], restricted)
        moved = products[:, :, -1]

        working = self.observations.working(self.latent)
        noise = working.noise
        solve = self._projected if self.is_joint else self.field.solve
        variances = latent_variances(noise, precision_diagonal - (restricted**2).sum(axis=1))
        skew = variances * self.observations.curvature_slope(self.latent) / 2
        # One solve with the adjoint stands for one with each parameter's move of the mode.
        pull = (noise * skew)[:, None]
        adjoint = with_true_curvature(pull - noise[:, None] * solve(pull), working, solve)[:, 0]
        through_mode = solve(noise * (skew + working.excess * adjoint))

        in_kernel = (traces - moved @ alpha) / 2 + moved @ through_mode
        in_family = [self._in_family(name, value, variances, adjoint) for name, value in of_family.items()]
        return np.r_[in_kernel, in_family], moved @ self._projected(moved.T) / 2

    def _in_family(self, name: str, value: float, variances: Array, adjoint: Array) -> float:
        def through_derivatives(moved: float) -> float:
            observations = self.observations.at({name: moved})
            curvatures = 1 / observations.working(self.latent).noise
            return float(variances @ curvatures / 2 + adjoint @ observations.gradient(self.latent))

        step = FAMILY_STEP * value
        slope = (through_derivatives(value + step) - through_derivatives(value - step)) / (2 * step)
        return slope - self.observations.parameter_scores(self.latent)[name]


class LaplaceScores:
    """The gradient in the search's position, with a cheap stand-in for the Hessian or with the Hessian itself."""

    def __init__(
        self,
        axes: Parametrisation,
        kernel: Callable[[Theta], Kernel],
        at_mode: Callable[[Theta], AtMode],
        family: list[str],
    ) -> None:
        self._axes = axes
        self._kernel = kernel
        self._at_mode = at_mode
        self._family = [name for name in family if name in axes.axes]
        self._latest_hessian: tuple[Array, Array] | None = None

    def _derivatives(self, position: Array) -> tuple[Array, Array]:
        theta = self._axes.theta(position)
        of_kernel = self._axes.slopes(position, lambda theta: self._kernel(theta).values)
        of_family = self._axes.slopes(position, lambda theta: {name: theta[name] for name in self._family})
        family_values = {name: theta[name] for name in of_family}
        try:
            gradient, information = self._at_mode(theta).derivatives(list(of_kernel), family_values)
        except (SingularError, np.linalg.LinAlgError):  # the search then ends, and says that it has not converged
            return np.full(len(position), np.nan), np.full((len(position), len(position)), np.nan)
        chain = np.array([*of_kernel.values(), *of_family.values()]).reshape(len(gradient), len(position))
        to_kernel = chain[: len(of_kernel)]
        return gradient @ chain, to_kernel.T @ information @ to_kernel

    @property
    def with_information(self) -> Score | None:
        """None if the family has free parameters, on which the information says nothing."""
        return None if self._family else self._derivatives

    def with_hessian(self, position: Array) -> tuple[Array, Array]:
        gradient, _ = self._derivatives(position)
        if self._latest_hessian is None or np.abs(position - self._latest_hessian[0]).max() > SAME_CURVATURE:
            steps = np.where(position + STEP < self._axes.upper, STEP, -STEP)
            changes = np.array([self._derivatives(position + shift)[0] - gradient for shift in np.diag(steps)])
            hessian = changes / steps[:, None]
            self._latest_hessian = (position, (hessian + hessian.T) / 2)
        return gradient, self._latest_hessian[1]
