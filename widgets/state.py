"""What the user has chosen, as one value from which a page is built."""

from collections.abc import Hashable
from dataclasses import dataclass

Choice = tuple[str, str]  # a model's name and a predictor's

TABS = ("predictions", "diagnostics", "scenario", "validation")
LAYERS = ("prediction", "standard error", "interval width", "residual", "observed", "difference", "exceedance")
SCALES = ("response", "rate", "original")
CLASSES = ("continuous", "quantiles", "natural breaks")
DEFAULT_PREDICTORS = {"X": "X", "XW": "TC", "XWy": "BP"}


@dataclass(frozen=True)
class State:
    """The traits of an `Explorer`, whose docstring describes them."""

    tab: str
    model: str
    predictor: str
    layer: str
    level: float
    scale: str
    threshold: float | None
    other: Choice
    side_by_side: bool
    period: Hashable
    unit: int | None
    classes: str
    rescale: bool
    name: Hashable
    show_scores: bool
    show_outline: bool
    tiles: bool | str

    @property
    def choice(self) -> Choice:
        return self.model, self.predictor
