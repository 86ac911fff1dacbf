"""The reader's terms for a response: as it was modelled, as a rate, or with its logarithm undone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_BACK_TRANSFORMED = {".fitted": ".lgn_fitted", ".se_fit": ".lgn_se", ".lower": ".lgn_lower", ".upper": ".lgn_upper"}


def is_generalised(res: Any) -> bool:
    """Whether the model has a link function, as one for counts has."""
    return hasattr(res, "dispersion")


@dataclass(frozen=True)
class Terms:
    """One scale on which a model's response can be shown.

    Attributes
    ----------
    scale
        One of `state.SCALES`.
    name
        What the reader calls the quantity, such as "deaths per 1,000 births".
    options
        The arguments with which `augment_loo` predicts it.
    per
        What rates are multiplied by.
    """

    scale: str
    name: str
    options: dict[str, Any]
    per: int = 1

    def column(self, name: str) -> str:
        """The name on this scale of a column such as `.fitted`."""
        return _BACK_TRANSFORMED.get(name, name) if self.scale == "original" else name

    def predicted(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """A column of `augment_loo`'s frame, in the reader's units."""
        values = frame[self.column(name)].to_numpy(float)
        return values if name == ".exceedance" else values * self.per

    def observed(self, rows: pd.DataFrame) -> np.ndarray:
        """The responses in a frame from `res.rows`, in the reader's units."""
        if self.scale == "rate":
            return (self.per * rows["response"] / rows["exposure"].where(rows["exposure"] > 0)).to_numpy(float)
        return rows["original" if self.scale == "original" else "response"].to_numpy(float)


def terms_of(res: Any, rows: pd.DataFrame) -> dict[str, Terms]:
    """The scales that a fit has, by name. `rows` is its `res.rows()`."""
    response = rows.attrs["response"]
    found = {"response": Terms("response", response, {"scale": "response"} if is_generalised(res) else {})}
    if "original" in rows:
        found["original"] = Terms("original", rows.attrs["original"], {"back_transform": True})
    if "exposure" in rows:
        overall = rows["response"].sum() / rows["exposure"][rows["response"].notna()].sum()
        per = next((size for size in (1, 1000) if overall * size >= 0.1), 100_000)
        exposure = rows.attrs["exposure"]
        name = f"{response} / {exposure}" if per == 1 else f"{response} per {per:,} {exposure}"
        found["rate"] = Terms("rate", name, {"scale": "rate"}, per)
    return found
