"""What plots call the columns that the verbs add. A frame carries these labels in its `attrs`."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import pandas as pd

KEY = "plot_labels"

_TEMPLATES = {
    ".fitted": "{adjective} {quantity}",
    ".se_fit": "Standard error of {quantity}",
    ".lower": "Lower {level}limit of {quantity}",
    ".upper": "Upper {level}limit of {quantity}",
    ".exceedance": "Probability that {compared} exceeds {threshold}",
    ".lgn_fitted": "{adjective} {original}",
    ".lgn_se": "Standard error of {original}",
    ".lgn_lower": "Lower {level}limit of {original}",
    ".lgn_upper": "Upper {level}limit of {original}",
    ".observed": "Observed {response}",
    ".resid": "{residual} of {response}",
    ".std_resid": "Standardised residual of {response}",
    ".hat": "Leverage",
    ".cooksd": "Cook's distance",
    ".robustness_weight": "Robustness weight",
    ".fold": "Fold",
    ".n": "Number of rows",
    ".change": "Change in {quantity}",
    ".direct": "Direct change in {quantity}",
    ".spillover": "Spillover change in {quantity}",
    ".se": "Standard error of the change in {quantity}",
}
_QUOTED = re.compile(r"""Q\((['"])(.*?)\1\)""")


def plain_name(name: str) -> str:
    """A formula's name for something, without the Q('...') that quotes a column."""
    return _QUOTED.sub(r"\2", name)


@dataclass(frozen=True)
class Wording:
    """The words from which the labels of one frame are made.

    Attributes
    ----------
    response
        The name of the response.
    quantity
        What `.fitted` estimates, such as the response's total, or the response on the scale of its link.
    original
        What the `.lgn_` columns estimate, if there are any.
    adjective, residual
        What kind of value `.fitted` is, and what kind `.resid` is.
    level, threshold
        As the verb was given them.
    """

    response: str
    quantity: str
    original: str | None = None
    adjective: str = "Predicted"
    residual: str = "Residual"
    level: float | None = None
    threshold: object = None

    def labels(self, columns: Iterable[str]) -> dict[str, str]:
        """The label of each of these columns that has one. Limits beside a `.change` are those of the change."""
        columns = list(columns)
        of_change = replace(self, quantity=f"the change in {self.quantity}")
        labels = {}
        for column in columns:
            if column in _TEMPLATES:
                wording = of_change if ".change" in columns and column in (".lower", ".upper") else self
                labels[column] = wording.label(column)
        return labels

    def label(self, column: str) -> str:
        """The label of one of the verbs' columns."""
        return _TEMPLATES[column].format(
            response=self.response,
            quantity=self.quantity,
            original=self.original or f"{self.response} (original scale)",
            compared=self.original or self.quantity,
            adjective=self.adjective,
            residual=self.residual,
            level="" if self.level is None else f"{100 * self.level:g}% ",
            threshold=_threshold_text(self.threshold),
        )


def _threshold_text(threshold: object) -> str:
    if isinstance(threshold, Real):
        return f"{float(threshold):,.10g}"
    return threshold if isinstance(threshold, str) else "its threshold"


def labels_of(frame: pd.DataFrame) -> dict[Hashable, str]:
    """The labels that a frame carries."""
    labels = frame.attrs.get(KEY)
    return dict(labels) if isinstance(labels, Mapping) else {}


def label_of(frame: pd.DataFrame, column: Hashable) -> str:
    """A column's label. A verb's column that has lost its own, as in a merge, does not name the response."""
    labels = labels_of(frame)
    if column in labels:
        return str(labels[column])
    unnamed = Wording("response", "response")
    known = [name for name in _TEMPLATES if name in frame]
    return unnamed.labels(known).get(str(column), str(column))
