"""The numbers of a scenario: what a change in some units does to each unit, and to any total."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spreg_tidy import EconometricResults, aggregate, scenario

from .errors import ExplorerError
from .matching import stackable
from .terms import is_generalised
from .units import Units


class Baseline:
    """The rows before any change: those of the fit and the new ones, in one period.

    Attributes
    ----------
    members
        Their positions among the units.
    lead_in
        The new rows of earlier periods, through which a dynamic panel reaches this one.
    options
        The arguments that put the verbs on the scale of the response.
    log_slope
        For a logged response, its multiple of the natural logarithm.
    """

    def __init__(self, res: Any, units: Units, period: Hashable) -> None:
        self.res = res
        self.members = np.flatnonzero(units.in_period(period))
        self.places = units.place[self.members]
        self.labels = units.labels[self.places]
        frame = res.data
        if units.is_new.any():
            assert units.newdata is not None
            frame = pd.concat([frame, stackable(frame, units.newdata.iloc[units.new_row[units.is_new]])])
        self.frame = frame.iloc[self.members]
        is_earlier = units.rows["period"].isin(units.periods[: units.periods.index(period)]) if units.periods else False
        self.lead_in = frame[np.asarray(units.is_new & is_earlier)]
        self.options = {"scale": "response"} if is_generalised(res) else {}
        self.log_slope = units.own.attrs.get("log_slope")
        observed = units.own["response" if self.log_slope is None else "original"].to_numpy(float)
        self._observed = units.joined(observed, None)[self.members]

    @cached_property
    def expected(self) -> np.ndarray:
        """Each row's expected response, from which the scenario measures its change."""
        expected = self.res.predict(self.led(self.frame), "TC", **self.options).to_numpy()[len(self.lead_in) :]
        if np.isnan(expected).all():
            raise ExplorerError(
                "No unit has an expected value here. A dynamic panel's first period only supplies lags."
            )
        return expected

    def led(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Some rows of this period, after the `lead_in`."""
        return pd.concat([self.lead_in, frame]) if len(self.lead_in) else frame

    def total(self, is_counted: np.ndarray, level: float) -> tuple[float, float, float]:
        """Some rows' total as it stands, with its limits. A response that the fit has counts as known."""
        is_unknown = np.isnan(self._observed)
        known = float(self._observed[is_counted & ~is_unknown].sum())
        if not (is_counted & is_unknown).any():
            return known, known, known
        options = self.options if self.log_slope is None else {"back_transform": True}
        sizes = np.r_[np.zeros(len(self.lead_in)), is_counted[is_unknown]]
        found = aggregate(
            self.res, self.led(self.frame[is_unknown]), how="sum", size=sizes, level=level, seed=0, **options
        )
        value, lower, upper = known + found[[".fitted", ".lower", ".upper"]].to_numpy()[0]
        return value, lower, upper


@dataclass(frozen=True)
class Total:
    """The change in a group of rows, with its limits, and as a percentage."""

    size: int
    change: float
    lower: float
    upper: float
    percentage: float


@dataclass(frozen=True, eq=False)
class Effects:
    """A change of one covariate, by an amount or by a percentage, in the rows that `is_changed` marks."""

    baseline: Baseline
    covariate: Hashable
    amount: float
    is_relative: bool
    is_changed: np.ndarray
    level: float

    def _scenario(self, by: np.ndarray | None) -> pd.DataFrame:
        before = self.baseline.frame
        values = before[self.covariate].to_numpy(float, na_value=np.nan)
        step = values * self.amount / 100 if self.is_relative else self.amount
        changed = before.copy()
        changed[self.covariate] = values + step * self.is_changed
        baseline = self.baseline
        if by is not None:
            by = np.r_[np.full(len(baseline.lead_in), -1), by]
        frames = (baseline.led(changed), baseline.led(before))
        return scenario(baseline.res, *frames, by=by, level=self.level, **baseline.options)

    @cached_property
    def by_row(self) -> pd.DataFrame:
        """`scenario`'s frame."""
        return self._scenario(None).iloc[len(self.baseline.lead_in) :]

    def _percentage(self, change: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """That of a logged response concerns its original. Otherwise it has meaning only for a positive baseline."""
        if self.baseline.log_slope is not None:
            return 100 * np.expm1(change / self.baseline.log_slope)
        if np.nanmin(self.baseline.expected) < 0:
            return np.nan * change
        return 100 * change / np.where(expected > 0, expected, np.nan)

    @property
    def percentages(self) -> np.ndarray:
        expected = self.baseline.expected
        return self._percentage(self.by_row[".change"].to_numpy(), expected)

    def totals(self, is_member: np.ndarray) -> dict[bool, Total]:
        """The totals of the marked rows and of the others. Logarithms have no total, so theirs are means."""
        is_usable = self.by_row[".change"].notna().to_numpy()
        totals = {}
        for group, row in self._scenario(is_member).set_index("group").iterrows():
            is_counted = (is_member == group) & is_usable
            size = int(is_counted.sum())
            if size:
                divisor = 1 if self.baseline.log_slope is None else size
                change, lower, upper = row[[".change", ".lower", ".upper"]].to_numpy(float) / divisor
                percentage = self._percentage(np.array(change), self.baseline.expected[is_counted].sum())
                totals[bool(group)] = Total(size, change, lower, upper, float(percentage))
        return totals

    @property
    def spills_over(self) -> bool:
        sizes = self.by_row[[".change", ".spillover"]].abs().max()
        return bool(sizes[".spillover"] > 1e-9 * sizes[".change"])

    def why_no_spillover(self) -> str:
        res = self.baseline.res
        terms = res.params.index
        is_lagged = any(str(term).startswith("W_") and str(self.covariate) in str(term) for term in terms)
        if not isinstance(res, EconometricResults):
            reason = (
                "in this model neighbours share their errors, and a unit's mean depends on its own covariates alone. "
                "SAR, SDM and SLX have spillovers"
            )
        elif is_lagged or res.params.get("rho", 0.0):
            reason = "no other unit has the changed ones as neighbours"
        else:
            errors = " Its lambda links only the errors." if "lambda" in terms else ""
            reason = f"this model has no spatial lag of the response or of {self.covariate}.{errors} SDM has both"
        return f"Nothing spills over, because {reason}."
