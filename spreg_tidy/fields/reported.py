"""A field as users' own predictors see it: with designs for the reported coefficients."""

from typing import Any

from .._typing import Array, Sparse
from ..linalg.basis import Basis
from .base import Affine, Field

_DESIGNS = ("trend", "covariates", "mean", "potential", "filtered_trend")


def rebased(rule: Affine, matrix: Array) -> Affine:
    """The same prediction, for coefficients that `matrix` takes to its present ones."""
    bias = rule.bias
    design = rule.design @ matrix
    return Affine(design, rule.weights, rule.variance, None if bias is None else lambda: bias() @ matrix, rule.cross)


class ReportedField:
    """Stands in for a field, and converts each design that goes into it or comes out."""

    def __init__(self, field: Field, basis: Basis) -> None:
        self._field = field
        self._basis = basis

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """It passes for the field in `isinstance`, so that a predictor can call on the built-in ones."""
        return type(self._field)

    def linear(self, targets: Array, weights: Sparse, design: Array | None) -> Affine:
        working = None if design is None else design @ self._basis.transform
        return self._converted(self._field.linear(targets, weights, working))

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._field, name)
        if name in _DESIGNS:
            return member @ self._basis.inverse
        if callable(member):
            return lambda *arguments, **options: self._converted(member(*arguments, **options))
        return member

    def _converted(self, result: Any) -> Any:
        """Whatever a method of the field returned, with any designs in it converted."""
        if isinstance(result, Affine):
            return rebased(result, self._basis.inverse)
        return ReportedField(result, self._basis) if isinstance(result, Field) else result
