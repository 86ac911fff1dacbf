"""What a predictor is, and what it is given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import InputError
from ..fields.base import Affine, Field, JointField, Process, merge
from ..linalg.basis import Basis
from ..linalg.sparse import selector

CONDSETS = ("X", "XW", "XWy")


@dataclass(frozen=True)
class Task:
    """The question put to a predictor: a fitted distribution over nodes, and some targets among them.

    Parameters
    ----------
    field
        The distribution. `field.observed` marks the nodes with a known response. `field.covariates`,
        `field.trend` and `field.mean` are matrices that, times β, give Xβ, Xβ + WXγ and μ. Their columns
        are those of `res.params`.
    targets
        The nodes to predict. One that is observed must not use its own response.
    labels
        The user's label of each unit.
    """

    field: Field
    targets: Array
    labels: pd.Index
    # Set where the field's designs are in a working basis. A user's own predictor never sees those.
    _basis: Basis | None = None
    # The nodes whose count is censored. Its bound is not its response, so the best predictor may use it.
    _censored: Array | None = None

    @property
    def own(self) -> Sparse:
        """Targets × nodes: a one at each target's own node."""
        return selector(self.targets, self.field.size)

    @property
    def own_noise(self) -> Array | float:
        """Variance that an observed target's response has, but the target itself has not."""
        return 0.0 if self.field.noise is None else self.field.noise[self.targets]

    @property
    def neighbours(self) -> Sparse:
        """Targets × nodes: the targets' rows of W, on observed nodes only."""
        if self.field.links is None:
            raise InputError("This predictor uses W, and this model has none. Give it needs = 'links'.")
        return self.field.only_observed(self.field.links[self.targets])

    @property
    def process(self) -> Process:
        """The autoregression: its weights W and M, and its parameters ρ and λ."""
        assert self.field.process is not None
        return self.field.process

    @property
    def joint(self) -> JointField:
        """The field, for a predictor that takes new rows jointly."""
        assert isinstance(self.field, JointField)
        return self.field

    def take(self, which: Array) -> "Task":
        """Ask the same question of fewer targets.

        Parameters
        ----------
        which
            Positions among the targets, or a mask over them.

        Returns
        -------
        Task
            The task for those targets.
        """
        return replace(self, targets=self.targets[which])

    def linear(self, weights: Sparse | None = None, design: Array | None = None) -> Affine:
        """The prediction `design @ β + weights @ y`, with its exact error.

        Parameters
        ----------
        weights
            Sparse, targets × nodes. An unobserved node enters at its mean.
        design
            Targets × coefficients. By default, the one that makes the prediction unbiased.

        Returns
        -------
        Affine
            The prediction with its error, which is what `Predictor.rule` returns.
        """
        shape = (len(self.targets), self.field.size)
        weights = sp.csr_array(shape if weights is None else weights, dtype=float)
        if weights.shape != shape:
            raise InputError(f"The predictor's weights have shape {weights.shape}. Make them {shape}.")
        if weights.nnz and np.any(weights.multiply(self.own).data):
            raise InputError("The predictor gives weight to a target's own response. Set that weight to zero.")
        return self.field.linear(self.targets, weights, design)

    def expectation(self) -> Affine:
        """The expected value of each target, given every observed response but its own.

        Returns
        -------
        Affine
            The prediction with its error, which is what `Predictor.rule` returns.
        """
        is_censored = censored_targets(self)
        if not is_censored.any():
            return self.field.condition(self.targets)
        parts = [(np.flatnonzero(is_censored), self.joint.smooth(self.targets[is_censored]))]
        if not is_censored.all():
            parts.append((np.flatnonzero(~is_censored), self.field.condition(self.targets[~is_censored])))
        return merge(parts, len(is_censored))


def censored_targets(task: Task) -> Array:
    """Mark the targets that the field observes through a bound."""
    nodes = task._censored  # noqa: SLF001 (as in `working_basis`)
    if nodes is None:
        return np.zeros(len(task.targets), bool)
    return np.isin(task.targets, nodes) & task.field.observed[task.targets]


def prior_variance(task: Task) -> Array:
    """The variance of each target before anything is conditioned on."""
    return task.field.covariance(task.own)


def working_basis(task: Task) -> Basis | None:
    """The basis of the task's designs, or None if their columns are those of `res.params`."""
    return task._basis  # noqa: SLF001 (Task is public, and its underscore keeps this field out of the API)


@dataclass(frozen=True)
class Predictor(ABC):
    """A choice of what to condition on. Subclass it as a frozen dataclass and write `rule`.

    Attributes
    ----------
    name
        What `predictor=` takes, in any letter case.
    condset
        `"X"`, `"XW"` or `"XWy"`.
    joint
        Whether new rows join the graph together. Otherwise each joins it alone.
    needs
        What the model must have: `"links"`, `"autoregression"`, `"coordinates"` or None.
    """

    name: ClassVar[str]
    condset: ClassVar[str]
    joint: ClassVar[bool] = True
    needs: ClassVar[str | None] = None

    @abstractmethod
    def rule(self, task: Task) -> Affine:
        """Say how the targets are predicted.

        Parameters
        ----------
        task
            The fitted distribution, and the targets in it.

        Returns
        -------
        Affine
            What `task.linear` or `task.expectation` returns.
        """

    @property
    def description(self) -> str:
        """What this predictor knows, in one line."""
        lines = (type(self).__doc__ or "").strip().splitlines()
        return lines[0] if lines else self.name


# What `predictor=` takes: a name or a conditioning set, an instance, a class, or None for the default.
PredictorLike: TypeAlias = str | Predictor | type[Predictor] | None
