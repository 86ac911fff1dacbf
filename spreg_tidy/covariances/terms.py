"""From what the user wrote as `cov=` to terms whose parameters have names of their own."""

import copy
from collections import Counter
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..errors import InputError, InputTypeError, examples
from ..parameters import NUGGET, ModelParameter, Variance
from .component import Component, Place, Summand, multiplied_out, term_count
from .functions import INDEPENDENT, Covariance
from .kernel import Factor, Term
from .radial import Spatial, Temporal, check_labels
from .sites import Sites

CovarianceLike: TypeAlias = str | Covariance | Summand
MOST_TERMS = 30


class Expression:
    """A point model's covariance as the user wrote it, multiplied out into a sum of products.

    Attributes
    ----------
    written
        The components, with their sums and products.
    labels
        The name of each term, which is empty for a lone one.
    slopes
        The `by` of each term that has one, under the name of the term's variance.
    """

    def __init__(self, cov: object, anisotropy: bool = False) -> None:
        self.written = copy.deepcopy(_as_components(cov, anisotropy))  # the caller may go on to change it
        if term_count(self.written) > MOST_TERMS:
            raise InputError(f"cov has over {MOST_TERMS} terms, and no data could tell so many apart. Use a few.")
        self._products = multiplied_out(self.written)
        for component in self.components:
            check_labels(component)
            if is_independent(component) and (component is not self.written or component.by is not None):
                raise InputError(
                    f"{component!r} correlates nothing, so it has no place in a sum, a product or a varying slope. The "
                    "nugget ie is always there, and random= gives effects for groups."
                )
        self.labels = self._labels()
        self.slopes = {
            variance_name(label): by
            for label, product in zip(self.labels, self._products, strict=True)
            if (by := _single(product, "by")) is not None
        }

    def _labels(self) -> list[str]:
        if len(self._products) == 1:
            return [""]
        labels = [_single(product, "name") or f"c{k + 1}" for k, product in enumerate(self._products)]
        repeated = [label for label, times in Counter(labels).items() if times > 1]
        if repeated:
            raise InputError(f"Several terms of cov are called {examples(repeated)}. Give each a name= of its own.")
        return labels

    @property
    def components(self) -> list[Component]:
        return list({place: component for product in self._products for place, component in product.items()}.values())

    @property
    def plain(self) -> Spatial | None:
        """The component, if it is all there is and depends on the coordinates alone."""
        return self.written if type(self.written) is Spatial and self.written.by is None else None

    @property
    def is_spatial(self) -> bool:
        """Whether it correlates any rows."""
        return not is_independent(self.written)

    @property
    def uses_coordinates(self) -> bool:
        return self.is_spatial and any(component.uses_coordinates for component in self.components)

    @property
    def columns(self) -> list[str]:
        """The columns that the components read."""
        return list(dict.fromkeys(name for component in self.components for name in _columns_of(component)))

    @property
    def times(self) -> list[str]:
        """The columns that `Temporal` components read."""
        return list(dict.fromkeys(part.time for part in self.components if isinstance(part, Temporal)))

    @property
    def description(self) -> str:
        """A short form for the summary."""
        return " + ".join(" × ".join(map(_described, product.values())) for product in self._products)

    def check_dimensions(self, dimensions: int) -> None:
        """Refuse a component that has no meaning for so many coordinates."""
        for component in self.components:
            if not isinstance(component, Spatial):
                continue
            function = component.function
            if dimensions > function.dimensions:
                raise InputError(
                    f"The {function.name} covariance is valid for at most {function.dimensions} of the data's "
                    f"{dimensions} coordinates. Pass fewer, as in coords=['x'], or choose another cov."
                )
            if component.anisotropy and (dimensions < 2 or not self.is_spatial):
                raise InputError("Anisotropy needs two coordinates and a spatial covariance. Pass anisotropy=False.")

    def bound_to(self, sites: Sites, observed: Sites) -> tuple[list[Term], list[ModelParameter]]:
        """The terms for a model's rows, and their parameters in the order in which they are reported."""
        uses = Counter(place for product in self._products for place in product)
        factors: dict[Place, Factor] = {}
        parameters: dict[str, ModelParameter] = {}
        terms = []
        for label, product in zip(self.labels, self._products, strict=True):
            variance = variance_name(label)
            weight = float(np.mean(sites.loading(variance) ** 2))
            parameters[variance] = Variance(variance, weight=weight, upper=np.inf if self.is_spatial else 0.0)
            for position, (place, component) in enumerate(product.items(), 1):
                if place in factors:
                    continue
                own = self._parameters_of(component, observed)
                stem = f"{label}." if label and uses[place] == 1 else ""
                prefix = _free_prefix(stem, component, position, own, set(parameters))
                factors[place] = Factor(component, prefix, tuple(parameter.name for parameter in own))
                parameters |= {prefix + parameter.name: parameter.prefixed(prefix) for parameter in own}
            terms.append(
                Term(label, variance, tuple(factors[place] for place in product), self.slopes.get(variance), weight)
            )
        return terms, list(parameters.values())

    def _parameters_of(self, component: Component, observed: Sites) -> list[ModelParameter]:
        owner = type(component).__name__
        if component is self.written and type(component) is Spatial:
            component = replace(component, anisotropy=True)  # it always lists its ellipse, which may be held
        parameters = [ModelParameter.of(parameter, owner) for parameter in component.parameters(observed)]
        names = [parameter.name for parameter in parameters]
        if len(set(names)) < len(names) or {"de", NUGGET, "dispersion"} & set(names):
            raise InputError(
                f"{owner} has the parameters {examples(names, 10)}. Give each a name of its own, and not de, ie or "
                "dispersion, which the model adds itself."
            )
        return parameters


def variance_name(label: str) -> str:
    return f"{label}.de" if label else "de"


def is_independent(covariance: Summand) -> bool:
    return isinstance(covariance, Spatial) and covariance.function in INDEPENDENT


def _as_components(cov: object, anisotropy: bool) -> Summand:
    if isinstance(cov, str | Covariance):
        return Spatial(cov, anisotropy)
    if not isinstance(cov, Summand):
        kind = f"the class {cov.__name__}" if isinstance(cov, type) else f"a {type(cov).__name__}"
        raise InputTypeError(
            f"cov is {kind}. Pass a name such as 'exponential', a Covariance, or components such as "
            "Spatial('gaussian') + Spatial('exponential')."
        )
    if not anisotropy:
        return cov
    if type(cov) is not Spatial:
        raise InputError(
            f"anisotropy=True does not say which part of {cov!r} it concerns. Pass it to each that should have an "
            "ellipse, as in Spatial('matern', anisotropy=True)."
        )
    return replace(cov, anisotropy=True)


def _columns_of(component: Component) -> list[str]:
    columns = [component.columns] if isinstance(component.columns, str) else component.columns
    if callable(columns) or not all(isinstance(name, str) for name in columns):
        raise InputTypeError(
            f"{type(component).__name__}.columns is not a list of text. Make it a property that gives their names."
        )
    return list(columns)


def _single(product: dict[Place, Component], attribute: str) -> str | None:
    """The `name` or the `by` of a product, which one of its factors gives."""
    given = [getattr(component, attribute) for component in product.values()]
    distinct = list(dict.fromkeys(value for value in given if value is not None))
    if len(distinct) > 1:
        raise InputError(
            f"The factors of one product have {attribute}={examples(distinct)}, and it concerns the whole term. Give "
            "it to one of them."
        )
    return distinct[0] if distinct else None


def _free_prefix(stem: str, component: Component, position: int, own: list[ModelParameter], taken: set[str]) -> str:
    """A factor whose names an earlier one has taken is told apart by its position, as in `f2.range`."""
    kind = "time_" if isinstance(component, Temporal) else ""
    prefix = stem + kind
    while any(prefix + parameter.name in taken for parameter in own):
        prefix = f"{stem}f{position}.{kind}"
        position += 1
    return prefix


def _described(component: Component) -> str:
    if isinstance(component, Temporal):
        text = f"{component.function.name} in {component.time}"
    elif isinstance(component, Spatial):
        text = component.function.name
    else:
        text = type(component).__name__
    return text if component.by is None else f"{text} by {component.by}"
