"""Kriging from a few nearby sites."""

from dataclasses import dataclass

from ..errors import check_choice, check_count
from ..fields.base import Affine
from ..fields.points import PointField
from .base import Predictor, Task


@dataclass(frozen=True)
class Local(Predictor):
    """Kriging from the few sites nearest to each target, with the whole fit's coefficients.

    Parameters
    ----------
    size
        How many sites.
    by
        Keep those of largest `"covariance"` with the target, or of least `"distance"`.
    """

    size: int = 100
    by: str = "covariance"
    name = "Local"
    condset = "XWy"
    needs = "coordinates"

    def __post_init__(self) -> None:
        check_count("size", self.size)
        check_choice("by", self.by, ("covariance", "distance"))

    def rule(self, task: Task) -> Affine:
        assert isinstance(task.field, PointField)
        return task.field.local(task.targets, self.size, self.by)
