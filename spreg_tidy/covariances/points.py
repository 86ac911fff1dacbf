"""The covariance structure of a model for points."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._typing import Array
from ..errors import examples, warn_unused
from ..parameters import NUGGET, Axis, ModelParameter, Theta, Values, Variance
from . import messages
from .component import settings_of
from .kernel import Factor, Kernel, Term, random_term
from .lags import Lags
from .nesting import SPATIAL_PART, NestedPart
from .radial import CIRCLE, Radial, Spatial, Temporal
from .radial_parameters import Angle, Range
from .sites import Sites
from .starts import shape_grid
from .structure import PURE_NUGGET, CovarianceStructure, Remark
from .terms import Expression

Kind = TypeVar("Kind", bound=ModelParameter)
FLOOR = 1e-4  # the nugget is at least this share of the largest term's variance, which keeps Σ invertible


class PointStructure(CovarianceStructure):
    """The terms of `cov=`, a nugget and any random effects, for some rows.

    Parameters
    ----------
    is_latent
        Whether it describes the latent values of a generalised model, which have no scale of their own. The nugget then
        has an absolute floor too.
    format_1
        Whether the fit comes from a file of format 1.

    Attributes
    ----------
    nugget_weight
        The average row's nugget as a multiple of `ie`, which is one without case weights.
    """

    def __init__(self, expression: Expression, sites: Sites, observed: Array, is_latent: bool, format_1: bool) -> None:
        super().__init__(sites.groups)
        self.expression = expression
        self.description = expression.description
        self.sites = sites
        self.observed_sites = sites.take(observed)
        self._format_1 = format_1
        terms, parameters = expression.bound_to(sites, self.observed_sites)
        self.terms = tuple(terms)
        self._random_terms = tuple(random_term(name) for name in self.random)
        self.spatial_variances = [term.variance for term in terms]
        is_lone = isinstance(expression.written, Spatial)
        self.nugget_weight = float(self.observed_sites.nugget_shares.mean())
        self._least_known_variance = float(self.observed_sites.own_variances(0.0).min())
        parameters.insert(1 if is_lone else len(parameters), Variance(NUGGET, weight=self.nugget_weight))
        self.spatial = {parameter.name: parameter for parameter in parameters}

        self.held = {}
        if not expression.is_spatial:
            self.held = {"de": 0.0, NUGGET: 0.0} if is_latent and self.description == "none" else {"de": 0.0}
        elif type(expression.written) is Spatial and not expression.written.anisotropy:
            self.held = dict(CIRCLE)
        self.least_nugget = 0.0
        if is_latent:
            self.least_nugget = FLOOR if expression.is_spatial or format_1 else 1e-9

    def _of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [parameter for parameter in self.spatial.values() if isinstance(parameter, kind)]

    # The covariance.

    def _largest_variance(self, theta: Values) -> float:
        return max(theta.get(term.variance, 0.0) * term.weight for term in self.terms)

    def _floor(self, theta: Values) -> float:
        """Known variances keep Σ invertible too, and so lower the floor."""
        floor = FLOOR * self._largest_variance(theta) - self._least_known_variance
        return max(floor, self.least_nugget) / self.nugget_weight

    def nugget(self, theta: Values) -> float:
        return max(theta[NUGGET], self._floor(theta))

    def kernel(self, theta: Values) -> Kernel:
        values = {name: theta[name] for name in (*self.spatial, *self.random)}
        values[NUGGET] = self.nugget(theta)
        return Kernel(self.terms, self._random_terms, values, theta[NUGGET], self._format_1)

    def lags(self, theta: Values, *terms: Term) -> Lags:
        """The given terms, or all the spatial ones, as a function of the lag."""
        return Lags(self.kernel(theta).only(*(terms or self.terms)), self.observed_sites)

    @property
    def shapes_nearness(self) -> bool:
        """Whether the parameters decide which rows are near each other, or plain distance does."""
        is_isotropic = all(type(part) is Spatial and not part.anisotropy for part in self.expression.components)
        return not is_isotropic

    def shortest_reach(self, theta: Values) -> float:
        """The least distance at which a term's correlation is down to 0.05, leaving aside terms that are very small."""
        extent = self.observed_sites.extent
        if not self.expression.uses_coordinates or extent.is_single_point:
            return np.inf
        distances = np.r_[0.0, np.geomspace(extent.spacing / 100, 10 * extent.diameter, 300)]
        reach = np.inf
        for term in self.terms:
            lags = self.lags(theta, term)
            covariance = lags.covariance(distances, lags.long_axis + np.pi / 2)
            is_gone = covariance < 0.05 * covariance[0]
            if covariance[0] > 0.02 * self.sill(theta) and is_gone.any():
                reach = min(reach, distances[is_gone.argmax()])
        return reach

    def sample_sites(self) -> Sites:
        """A few of the observed rows, always the same ones."""
        sites = self.observed_sites
        return sites.take(np.unique(np.linspace(0, len(sites) - 1, 60).astype(int)))

    def check_own_components(self, known: Values) -> None:
        """Try each of the user's own components on a few rows, at one of its starting values."""
        for factor in [factor for term in self.terms for factor in term.factors if not factor.is_built_in]:
            theta = {}
            for name in factor.full_names:
                starts = [known[name]] if name in known else self.spatial[name].start_values(known)
                theta[name] = starts[len(starts) // 2]
            factor.check(self.sample_sites(), theta)

    # The search.

    def axes(self, fixed: Values, variance: float, floored: bool = True) -> dict[str, Axis]:
        """Where the nugget is `floored`, the variances are searched as multiples of it.

        A pure nugget and the floor are then the two ends of each one's axis, and the likelihood has no kink between.
        """
        axes = super().axes(fixed, variance)
        if not floored or NUGGET in fixed or self._least_known_variance > FLOOR * variance:
            return axes
        variance = variance / self.nugget_weight
        free = [term for term in self.terms if term.variance not in fixed]
        if not free:  # below the floor the likelihood is flat
            return axes | {NUGGET: Axis.variance(variance, self._floor(fixed) / variance)}
        for term in free:
            ratio = Axis.variance(10.0 * self.nugget_weight / term.weight)
            axes[term.variance] = replace(
                ratio,
                upper=ratio.position(self.nugget_weight / (FLOOR * term.weight)),
                at_upper=NUGGET,
                outward=lambda value, theta: value * theta[NUGGET],
                inward=lambda value, theta: value / (self.nugget(theta) or variance),
            )
        least = self._floor(fixed) or 1e-10 * variance
        nugget = Axis.logarithmic(least, 1e6 * max(variance, least))
        return axes | {NUGGET: replace(nugget, inward=lambda value, theta: self.nugget(theta))}

    def starts(self, fixed: Values) -> list[list[Theta]]:
        base = self._random_starts()
        if not self.expression.is_spatial:
            return [[base | {"de": 0.0, NUGGET: 1 / self.nugget_weight}]]
        shapes = [parameter for parameter in self.spatial.values() if not isinstance(parameter, Variance)]
        is_plain = self.expression.plain is not None
        grid = shape_grid(shapes, fixed, is_plain)
        grid = [shape for shape in grid if self._is_strictly_ordered(shape, fixed)] or grid

        def variances(nugget_share: float) -> Theta:
            each = (1 - nugget_share) / len(self.terms)
            nugget = nugget_share / self.nugget_weight
            return {term.variance: each / term.weight for term in self.terms} | {NUGGET: nugget}

        nugget_shares = [0.3] if NUGGET in fixed else [0.1, 0.5]
        return [[base | variances(share) | shape for share in nugget_shares] for shape in grid]

    def released_with(self, names: Collection[str]) -> set[str]:
        """A circle has no angle, and an ellipse needs one."""
        return {*names, *CIRCLE} if set(CIRCLE) & set(names) else set(names)

    def without_idle(self, fixed: Theta, given: Collection[str]) -> Theta:
        fixed = dict(fixed)
        for angle in self._of_kind(Angle):
            scale = angle.prefix + "scale"
            if fixed.get(scale) != 1:
                continue
            if angle.name not in fixed:
                warn_unused(f"Estimating {angle.name}", f"{scale} is fixed at 1, and a circle has no angle")
                fixed[angle.name] = 0.0
            elif scale not in given and fixed[angle.name]:
                warn_unused("fixed={'rotate': ...}", "a circle has no angle. Fix scale too, or pass anisotropy=True")
        return fixed

    # The estimates.

    def canonical(self, theta: Theta, fixed: Collection[str]) -> Theta:
        theta = dict(theta)
        if NUGGET not in fixed and self._is_on_floor(theta):
            theta[NUGGET] = self._floor(theta) if self._floor_matters(theta) else 0.0
        for angle in self._of_kind(Angle):
            scale = angle.prefix + "scale"
            if theta[scale] > 1:  # the axes change places
                length = self.spatial[angle.prefix + "range"]
                assert isinstance(length, Range)
                theta[length.name] *= theta[scale] ** length.power(theta)
                theta[angle.name] += np.pi / 2
                theta[scale] = 1 / theta[scale]
            if angle.name not in fixed:
                theta[angle.name] %= np.pi
        return theta

    def _interchangeable(self, pinned: Collection[str]) -> list[list[Term]]:
        """Sets of terms that have the same form, so that only their parameters tell them apart."""
        sets: list[list[Term]] = []
        for term in self.terms:
            if self._first_range(term) is None or any(name in pinned for name in _own_names(term)):
                continue
            twins = next((terms for terms in sets if _form(terms[0]) == _form(term)), None)
            if twins is None:
                sets.append([term])
            else:
                twins.append(term)
        return [terms for terms in sets if len(terms) > 1]

    def _first_range(self, term: Term) -> Range | None:
        parameters = [self.spatial[name] for name in _own_names(term)]
        return next((parameter for parameter in parameters if isinstance(parameter, Range)), None)

    def _length(self, term: Term, theta: Values) -> float:
        first = self._first_range(term)
        assert first is not None
        return first.length(theta)

    def _is_strictly_ordered(self, theta: Values, pinned: Collection[str]) -> bool:
        lengths = [[self._length(term, theta) for term in terms] for terms in self._interchangeable(pinned)]
        return all((np.diff(each) > 0).all() for each in lengths)

    def has_interchangeable_terms(self, pinned: Collection[str]) -> bool:
        return bool(self._interchangeable(pinned))

    def in_order(self, theta: Theta, pinned: Collection[str]) -> Theta:
        """The shortest range comes first."""
        ordered = dict(theta)
        for terms in self._interchangeable(pinned):
            reported = self.canonical(theta, pinned)
            for term, source in zip(terms, sorted(terms, key=lambda one: self._length(one, reported)), strict=True):
                ordered |= {new: theta[old] for new, old in zip(_own_names(term), _own_names(source), strict=True)}
        return ordered

    def _is_on_floor(self, theta: Values) -> bool:
        return theta[NUGGET] <= self._floor(theta) * (1 + 1e-9)

    def _floor_matters(self, theta: Values) -> bool:
        """With a very long range the variance is huge, and the nugget's floor is then a real part of the variation."""
        largest = self._largest_variance(theta)
        if not self.expression.is_spatial or not self._is_on_floor(theta) or FLOOR * largest < self.least_nugget:
            return False
        lags = self.lags(theta)
        nearest = [lags.semivariance(distance, lags.long_axis, steps)[0] for distance, steps in lags.nearest_steps()]
        return bool(min(nearest, default=np.inf) < 50 * FLOOR * largest)

    def _is_negligible(self, term: Term, theta: Values, between_rows: bool) -> bool:
        """Whether a term's variance, or its covariance between the nearest rows, is lost in the other variation."""
        own = self.lags(theta, term)
        others = [other for other in self.terms if other is not term]
        for distance, steps in own.nearest_steps() or [(np.zeros(1), {})]:
            variation = own.kernel.sill + self.observed_sites.own_variances(theta[NUGGET]).min()
            if others:
                variation += self.lags(theta, *others).semivariance(distance, own.long_axis, steps)[0]
            size = abs(own.covariance(distance, own.long_axis, steps)[0]) if between_rows else own.kernel.sill
            if size >= 2e-3 * variation and own.kernel.sill > 0:
                return False
        return True

    def _has_repeats(self, term: Term) -> bool:
        """Whether many rows share all that the term's correlation reads, as the visits to one site do."""
        sites = self.observed_sites
        components = [factor.component for factor in term.factors]
        inputs = [sites.columns[name] for component in components for name in component.columns]
        if any(component.uses_coordinates for component in components):
            inputs += list(sites.coordinates.T)
        if sites.groups.partition is not None:
            inputs.append(sites.groups.partition)
        return bool(inputs) and len(np.unique(np.column_stack(inputs), axis=0)) < 0.9 * len(sites)

    def _is_erratic_slope(self, term: Term, theta: Values, free: Collection[str]) -> bool:
        """Whether a varying slope is estimated to differ so fast that neighbouring rows hardly share it."""
        first = self._first_range(term)
        if term.by is None or first is None or first.name not in free:
            return False
        own = self.lags(theta, term)
        nearest = [own.covariance(distance, own.long_axis, steps)[0] for distance, steps in own.nearest_steps()]
        return bool(max(nearest, default=np.inf) < 0.3 * own.kernel.sill)

    def _term_remark(self, term: Term, theta: Values, free: Collection[str]) -> Remark | None:
        """What to say of a term that is next to nothing, or that correlates no two places."""
        if term.variance not in free:
            return None
        names = _own_names(term)
        if self._is_negligible(term, theta, between_rows=False):
            return Remark(messages.vanished(term), names)
        is_uncorrelated = self._is_negligible(term, theta, between_rows=True)
        if not is_uncorrelated and not self._is_erratic_slope(term, theta, free):
            return None
        if self._has_repeats(term):
            return Remark(messages.group_effect(term), names) if is_uncorrelated else None
        if term.by is None:
            return Remark(messages.vanished(term), names)
        return Remark(messages.erratic(term), names if is_uncorrelated else ())

    def remarks(self, theta: Values, free: Collection[str]) -> list[Remark]:
        scales = {*self.spatial_variances, *[parameter.name for parameter in self._of_kind(Range)]}
        if NUGGET not in free and scales & set(free) and self._floor_matters(theta):
            message = (
                f"The fit uses the floor under the nugget, {self.nugget(theta):.3g}, in place of the fixed ie = "
                f"{theta[NUGGET]:g}, and prediction errors leave that variance out. Let ie be estimated: leave it out "
                "of fixed=, or where the family holds it at 0, pass start={'ie': 0.01}."
            )
            return [Remark(message)]
        of_terms = [self._term_remark(term, theta, free) for term in self.terms]
        remarks = [remark for remark in of_terms if remark is not None]
        if [remark.message for remark in remarks] == [messages.vanished(term) for term in self.terms]:
            return [Remark(PURE_NUGGET, self.spatial)]
        idle = {name for remark in remarks for name in remark.explains}
        for parameter in self._of_kind(Range):
            if parameter.name in free and parameter.name not in idle and parameter.is_remote(theta):
                remarks.append(
                    Remark(messages.remote(parameter.name, self.expression.plain is not None), [parameter.name])
                )
        for terms in self._interchangeable(set(self.spatial) - set(free) | idle):
            if np.diff(np.log(sorted(self._length(term, theta) for term in terms))).min() < 0.1:
                message = (
                    f"The terms {examples([term.label for term in terms])} have the same form, and two have nearly the "
                    "same range, so only the sum of their variances is known. Predictions stand. Leave one out."
                )
                remarks.append(Remark(message))
        return remarks

    def is_remote(self, name: str, theta: Values) -> bool:
        parameter = self.parameters.get(name)
        return isinstance(parameter, Range) and parameter.is_remote(theta)

    def unbounded(self, theta: Values, free: Collection[str]) -> set[str]:
        """Of a range far beyond the data and its term's variance, only the ratio is known."""
        names = set()
        for term in self.terms:
            ranges = [name for name in term.names if isinstance(self.spatial[name], Range)]
            remote = [name for name in ranges if name in free and self.is_remote(name, theta)]
            names |= set(remote)
            if ranges and remote == ranges:
                names.add(term.variance)
        return names & set(free)

    def _spatial_parts(self, fixed: Values) -> Mapping[str, NestedPart]:
        terms = [term for term in self.terms if fixed.get(term.variance) != 0]
        names = [SPATIAL_PART, *[f"{SPATIAL_PART} {k + 1}" for k in range(1, len(terms))]]
        return {name: self._nested_part(term, fixed) for name, term in zip(names, terms, strict=False)}

    def _nested_part(self, term: Term, fixed: Values) -> NestedPart:
        prefix = f"{term.label}." if term.label else ""
        values: dict[str, float | None] = {name.removeprefix(prefix): fixed.get(name) for name in term.names}
        boundaries = {"de": 0.0}
        layout = [self.sites.coordinates, self.sites.loading(term.variance)]
        for factor in term.factors:
            own = factor.prefix.removeprefix(prefix)
            layout += [self.sites.columns[name] for name in self.sites.columns if name in factor.component.columns]
            if isinstance(factor.component, Spatial):
                values = {own + name: value for name, value in CIRCLE.items()} | values
            if isinstance(factor.component, Radial) and factor.component.function.name == "pexponential":
                boundaries[own + "extra"] = 2.0
        form = " * ".join(_factor_form(factor) for factor in term.factors)
        return NestedPart(form, values, np.column_stack(layout), "de", boundaries, prefix=prefix)


def _own_names(term: Term) -> list[str]:
    """The parameters that a term shares with no other."""
    return [name for name in term.names if not term.label or name.startswith(f"{term.label}.")]


def _factor_form(factor: Factor) -> str:
    component = factor.component
    if type(component) is Spatial:
        return component.function.name
    if type(component) is Temporal:
        return f"{component.function.name} in time"
    settings = {name: value for name, value in settings_of(component).items() if name not in ("name", "by")}
    return f"{type(component).__name__}({settings})"


def _form(term: Term) -> list[object]:
    """What two terms must share to be interchangeable."""
    stem = f"{term.label}."
    factors = [(_factor_form(factor), list(factor.component.columns)) for factor in term.factors]
    return [term.by, factors, [name.removeprefix(stem) for name in term.names]]
