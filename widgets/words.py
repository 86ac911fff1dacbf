"""Numbers and counts as a reader wants them."""

import numpy as np


def number(value: float, digits: int = 4, signed: bool = False) -> str:
    """So many significant digits, but every digit before the point. A missing value is blank."""
    if np.isnan(value):
        return ""
    sign = "+" if signed and value else ""
    precision = ".0f" if 10**digits - 0.5 <= abs(value) < 1e12 else f".{digits}g"
    text = f"{value + 0.0:{sign},{precision}}"  # adding zero turns −0 into 0
    return text.replace("-", "−", 1) if text.startswith("-") else text


def span(lower: float, upper: float, digits: int = 4) -> str:
    """An interval, with enough digits to tell its ends apart."""
    if np.isnan(lower) or np.isnan(upper):
        return ""
    while digits < 9 and lower != upper and number(lower, digits) == number(upper, digits):
        digits += 1
    return f"{number(lower, digits)} to {number(upper, digits)}"


def counted(size: int | np.integer, noun: str) -> str:
    """A count and its noun, as in "1 unit" and "1,200 units"."""
    return f"{size:,} {noun}" if size == 1 else f"{size:,} {noun}s"


def percent(share: float) -> str:
    """A level such as 0.95 as "95%"."""
    return f"{100 * share:.4g}%"
