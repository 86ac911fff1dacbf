"""Sandwich covariances, from each row's term in the error of an estimator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array, Sparse
from ...errors import DataWarning, examples
from ...estimates import Estimates, Notes
from ...linalg.basis import Basis
from ...linalg.sparse import batches, reciprocal, selector
from ...progress import track
from .dependence import Clusters, Dependence, Nearby, group_totals

FEW_GROUPS = 20
FEWEST_FOR_ONE = 4  # groups, in effect, on which one coefficient may rest
CLASSES = (32, 400)  # the fewest and the most sets of groups whose cross terms are found together


@dataclass(frozen=True)
class Quadratic:
    """A part `left' P right` of the estimating equations, which moves the estimates by `loading` times itself.

    `times` applies P to columns or, if its second argument is true, the transpose of P.
    """

    loading: Array
    times: Callable[[Array, bool], Array]


@dataclass(frozen=True)
class Influence:
    """An estimator's error, as a sum of `terms` over the rows. Those include the rows' shares of the `quadratics`.

    `weights` are those of each row's innovation in the coefficients.
    """

    terms: Array
    weights: Array
    left: Array
    right: Array
    quadratics: Sequence[Quadratic] = ()

    def spread(self, rows: Array, size: int) -> "Influence":
        """The same, where these rows are some of a larger number, and the others have no influence."""
        place = selector(rows, size).T

        def on_all(one: Quadratic) -> Quadratic:
            return Quadratic(one.loading, lambda values, transpose: place @ one.times(values[rows], transpose))

        return Influence(
            place @ self.terms,
            place @ self.weights,
            place @ self.left,
            place @ self.right,
            list(map(on_all, self.quadratics)),
        )

    def mutual_covariance(self, codes: Array) -> Array:
        """What the terms of different groups have in common, even though the groups' errors are independent.

        The score of ρ for row i holds εᵢεⱼ, and so does that for its neighbour j. With q(c, d) the part of a quadratic
        whose left factor lies in group c and whose right one in d, this is the sum of q(c, d)q(d, c) over c ≠ d.

        Each d takes two solves. Many groups are therefore dealt into classes, with alternating signs, and each class
        is solved for at once. Its members are seldom neighbours, so that little is lost.
        """
        groups = codes.max() + 1
        classes = min(groups, int(np.clip(2e6 / len(codes), *CLASSES)))
        rank = np.argsort(np.argsort(group_totals(codes, self.left * self.right), kind="stable"))
        of_group = rank % classes
        signs = (1 - 2 * (rank // classes % 2))[codes, None]
        mutual = np.zeros((len(self.quadratics), len(self.quadratics)))
        for part in track(list(batches(np.full(classes, len(codes)), 2e6)), "Sandwich"):
            is_inside = of_group[:, None] == np.arange(classes)[part]
            probes = signs * is_inside[codes]
            left = self.left[:, None]
            right = self.right[:, None]
            inward = [group_totals(codes, left * one.times(right * probes, False)) for one in self.quadratics]
            outward = [group_totals(codes, right * one.times(left * probes, True)) for one in self.quadratics]
            mutual += [[np.vdot(a[~is_inside], b[~is_inside]) for b in outward] for a in inward]
        pairs_in_one_class = (np.bincount(of_group) ** 2.0).sum() - groups
        mutual /= 1 - pairs_in_one_class / (groups * (groups - 1.0))
        loadings = np.array([one.loading for one in self.quadratics])
        return loadings.T @ ((mutual + mutual.T) / 2) @ loadings


@dataclass(frozen=True)
class Sandwich:
    """One choice of sandwich covariance, for one model.

    Attributes
    ----------
    description
        For the summary.
    links
        The weights among the places.
    effects
        The number of fixed effects that count as parameters. Those within a cluster do not.
    names, basis
        Those of the coefficients.
    """

    cov_type: str
    dependence: Dependence
    description: str
    links: Sparse
    effects: int
    names: list[str]
    basis: Basis

    def applied(self, estimates: Estimates, influence: Influence, more_notes: Sequence[str] = ()) -> Estimates:
        """The estimates with this covariance. The influence has a column for each variable of theirs."""
        dependence = self.dependence
        cov = dependence.middle(influence.terms)
        if influence.quadratics:
            for grouping in dependence.groupings(self.links):
                cov += grouping.weight * influence.mutual_covariance(grouping.codes)
        is_variance = np.r_[np.zeros(len(estimates.beta), bool), np.isin(estimates.covered, ("sigma2", "ratio"))]
        cov *= dependence.correction(int((~is_variance).sum()) + self.effects)

        notes = Notes([*estimates.notes, *more_notes])
        of_params = np.ix_(~is_variance, ~is_variance)
        settled = self._semidefinite(cov[of_params], notes)
        cov = np.diag(np.maximum(np.diag(cov), 0.0))  # nothing uses the covariances of the variances' estimates
        cov[of_params] = settled
        self._note_precision(notes)
        self._note_leverage(notes, influence.weights[:, : len(self.names)] @ self.basis.transform.T)
        arrays = dict(estimates.arrays)
        if self.cov_type == "cluster":
            assert isinstance(dependence, Clusters)
            arrays["clusters"] = np.array(min(dependence.counts))
        facts = {name: value for name, value in estimates.facts.items() if name not in ("Information", "Variances")}
        facts["Standard errors"] = self.description
        return replace(estimates, cov=cov, notes=tuple(notes), facts=facts, arrays=arrays)

    def _semidefinite(self, cov: Array, notes: Notes) -> Array:
        """The covariance without any negative eigenvalues that its correlation matrix has."""
        if np.isnan(cov).any():
            return cov
        sizes = np.sqrt(np.abs(np.diag(cov)))
        values, vectors = np.linalg.eigh(cov * np.outer(reciprocal(sizes), reciprocal(sizes)))
        if values.min(initial=0.0) > -1e-8:
            return cov
        advice = "another bandwidth, or kernel='parzen'" if self.cov_type == "hac" else "more clusters, or one way"
        notes.warn(
            "The sandwich covariance is not positive semidefinite: it gives some combination of the estimates a "
            f"negative variance. That was raised to zero, so joint tests are not reliable. Try {advice}.",
            DataWarning,
        )
        return np.outer(sizes, sizes) * ((vectors * np.maximum(values, 0.0)) @ vectors.T)

    def _note_leverage(self, notes: Notes, weights: Array) -> None:
        """A group's residuals say little of a coefficient that the group alone determines."""
        is_narrow = np.zeros(len(self.names), bool)
        for codes in self.dependence.smallest_groups:
            shares = group_totals(codes, weights**2)
            shares /= shares.sum(axis=0)
            is_narrow |= (shares**2).sum(axis=0) > 1 / FEWEST_FOR_ONE
        if is_narrow.any():
            groups = "clusters" if self.cov_type == "cluster" else "places" if self.cov_type == "hac" else "rows"
            notes.warn(
                f"The estimates of {examples(np.array(self.names)[is_narrow])} rest on fewer than {FEWEST_FOR_ONE} "
                f"{groups}, as those of their dummies would. Their standard errors are far too small: test none.",
                DataWarning,
            )

    def _note_precision(self, notes: Notes) -> None:
        dependence = self.dependence
        if isinstance(dependence, Nearby) and dependence.reaches_no_one:
            notes.warn(
                "The bandwidth is so short that hardly any two places lie within it, so the errors allow for no "
                "spatial correlation. It is in the units of the CRS, or in metres for longitude and latitude.",
                DataWarning,
            )
        if self.cov_type != "robust" and dependence.effective_groups < FEW_GROUPS:
            advice = "a shorter bandwidth" if self.cov_type == "hac" else "more clusters, of more even size,"
            notes.warn(
                f"The standard errors rest on the equivalent of only {dependence.effective_groups:.1f} independent "
                f"groups, so they are noisy and tend to be too small. Use {advice} if the data allow it.",
                DataWarning,
            )
