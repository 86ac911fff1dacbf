"""Whether one fitted model is a special case of another, as a likelihood-ratio test needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array
from ..covariances.nesting import SPATIAL_PART, NestedPart
from ..linalg.basis import Basis, distinct_columns
from ..linalg.dense import triangle
from ..linalg.sparse import same_matrix

# Each covariance that is another with one parameter held: that other, the parameter and its value.
SPECIAL_CASES: dict[str, dict[str, dict[str, float]]] = {
    "exponential": {"matern": {"extra": 0.5}, "pexponential": {"extra": 1.0}},
    "gaussian": {"pexponential": {"extra": 2.0}},
    "gravity": {"cauchy": {"extra": 0.5}},
    "rquad": {"cauchy": {"extra": 1.0}},
    "magnetic": {"cauchy": {"extra": 1.5}},
}


@dataclass(frozen=True)
class NestingStructure:
    """A model's design and offset for all its rows, and its other parts by name."""

    labels: pd.Index
    observed: Array
    design: Array
    offset: Array
    parts: Mapping[str, NestedPart]

    def aligned_with(self, other: "NestingStructure") -> "NestingStructure":
        """The same structure with its rows in the other's order, if their labels tell it."""
        is_permuted = (
            self.labels.is_unique and len(self.labels) == len(other.labels) and other.labels.isin(self.labels).all()
        )
        if self.labels.equals(other.labels) or not is_permuted:
            return self
        order = self.labels.get_indexer(other.labels)
        parts = {name: part.reordered(order) for name, part in self.parts.items()}
        return NestingStructure(other.labels, self.observed[order], self.design[order], self.offset[order], parts)


@dataclass(frozen=True)
class Nesting:
    """How a smaller model lies in a larger one.

    Attributes
    ----------
    obstacle
        Why it does not, if it does not.
    on_boundary
        The larger model's parameters that it holds at the edge of their range.
    unidentified
        Those that then have no meaning, as a range has none without a variance.
    """

    obstacle: str | None = None
    on_boundary: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()


def nesting(small: NestingStructure, large: NestingStructure) -> Nesting:
    """Find how `small` is a special case of `large`, or why it is not."""
    small = _nugget_as_autoregression(small.aligned_with(large), large)
    if _has_common_factor(small, large):
        return Nesting()
    gap = small.offset[small.observed] - large.offset[large.observed]
    if not _spans(large.design[large.observed], np.column_stack([small.design[small.observed], gap])):
        return Nesting("it has a covariate or an offset that the larger one lacks")
    absent = [name for name in small.parts if name not in large.parts]
    if absent:
        return Nesting(f"the larger one has no {absent[0]}")

    # Any term of a sum may be the counterpart of any other. The closest match has the fewest parameters on a boundary.
    terms = [part for name, part in small.parts.items() if name.startswith(SPATIAL_PART)]
    others = {name: part for name, part in small.parts.items() if not name.startswith(SPATIAL_PART)}
    counterparts = permutations([name for name in large.parts if name.startswith(SPATIAL_PART)], len(terms))
    matches = [_matched(others | dict(zip(names, terms, strict=True)), large) for names in counterparts]
    return min(matches, key=lambda match: (match.obstacle is not None, len(match.on_boundary)))


def _matched(parts: Mapping[str, NestedPart], large: NestingStructure) -> Nesting:
    """How a smaller model lies in `large` if each of its parts is the one of the same name there."""
    on_boundary: list[str] = []
    unidentified: list[str] = []
    for name, part in large.parts.items():
        held = _as_special_case(parts.get(name), part)
        if held is None:
            how = ": in its form, its weights, its groups or a fixed value" if part.values else ""
            return Nesting(f"the two differ in their {name}{how}")
        free = [key for key, value in part.values.items() if value is None]
        on_boundary += [part.prefix + key for key in free if key in part.edges and held.get(key) == part.edges[key]]
        unidentified += [key for key in free if key not in held]
    return Nesting(None, tuple(on_boundary), tuple(unidentified))


def _nugget_as_autoregression(small: NestingStructure, large: NestingStructure) -> NestingStructure:
    """`small`, with its nugget written as the spatial covariance of `large` where that is possible.

    An areal model without a nugget has independent errors when its range is zero.
    """
    spatial = large.parts.get(SPATIAL_PART)
    if spatial is None or spatial.independent_at is None or "nugget" in large.parts or spatial.switch is None:
        return small
    if "nugget" not in small.parts or SPATIAL_PART in small.parts:
        return small
    parts = dict(small.parts)
    variance = parts.pop("nugget").values["ie"]
    values = dict.fromkeys(spatial.values, variance) | dict(spatial.independent_at)
    return replace(small, parts=parts | {SPATIAL_PART: replace(spatial, values=values)})


def _as_special_case(small: NestedPart | None, large: NestedPart) -> Mapping[str, float | None] | None:
    """The values at which `large` is `small`, or None if there are none."""
    if small is None:
        if large.switch is None or large.values[large.switch] is not None:
            return None
        return {large.switch: 0.0}
    shape = {} if small.form == large.form else SPECIAL_CASES.get(small.form, {}).get(large.form)
    if shape is None or not _same_layout(small, large):
        return None
    values = {**small.values, **shape}
    if small.form != large.form and small.values["range"] is not None and large.form == "pexponential":
        values["range"] = small.values["range"] ** shape["extra"]
    if any(value is not None and values.get(key) != value for key, value in large.values.items()):
        return None
    # Without anisotropy an angle means nothing.
    return {key: value for key, value in values.items() if key != "rotate" or values.get("scale") != 1.0}


def _same_layout(small: NestedPart, large: NestedPart) -> bool:
    """Whether two parts have the same weights, coordinates or groups."""
    a = small.layout
    b = large.layout
    if a is None or b is None or a.shape != b.shape or sp.issparse(a) != sp.issparse(b):
        return a is b
    if sp.issparse(a):
        return same_matrix(a, b)
    if a.dtype.kind == "i":  # group codes, in any numbering
        return np.array_equal(pd.factorize(a)[0], pd.factorize(b)[0])
    return bool(np.allclose(a, b, rtol=0, atol=1e-7 * np.abs(b).max()))


def _spans(columns: Array, others: Array) -> bool:
    """Whether the others are combinations of the columns, to the precision that working columns have."""
    reduced = triangle(columns)
    keep = distinct_columns(columns, reduced)
    q = Basis.of(columns[:, keep], reduced[:, keep]).working(columns[:, keep]) / np.sqrt(len(columns))
    residuals = others - q @ (q.T @ others)
    return bool((np.linalg.norm(residuals, axis=0) <= 1e-4 * np.linalg.norm(others, axis=0) + 1e-10).all())


def _has_common_factor(small: NestingStructure, large: NestingStructure) -> bool:
    """Whether `small` is an error model and `large` a Durbin model that contains it.

    The error model is the Durbin model whose lagged coefficients are −ρ times the plain ones.
    """
    error = small.parts.get("spatial error")
    lag = large.parts.get("spatial lag")
    if error is None or lag is None or small.offset.any() or large.offset.any():
        return False
    small_rest = {name: part.values for name, part in small.parts.items() if part is not error}
    large_rest = {name: part.values for name, part in large.parts.items() if part is not lag}
    if small_rest != large_rest or "ratio" in small_rest:
        return False
    if not all(_same_layout(small.parts[name], large.parts[name]) for name in small_rest):
        return False
    if lag.values["rho"] is not None or not _same_layout(error, lag):
        return False
    durbin_design = np.column_stack([small.design, error.layout @ small.design])
    return _spans(large.design[large.observed], durbin_design[small.observed])
