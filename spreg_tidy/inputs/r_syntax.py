"""What R's formulas have and patsy's lack: random terms, offsets, and advice on the rest."""

import re
from dataclasses import dataclass

import pandas as pd
from pandas.api import types

from .._typing import Scope
from ..errors import InputError, examples, warn

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|.""", re.DOTALL)
_FACTOR = "Write C(g) for a factor, or C(g, Treatment('a')) to choose its reference level."
_SPLINE = "For a spline, write cr(x, df=4, constraints='center') or bs(x, df=4)."
ADVICE = {
    "cbind": "For successes and failures, put the successes left of ~ and pass trials='successes + failures' with "
    "family='binomial' to PointGLM or ArealGLM.",
    "poly": "Write out the powers, as in x + I(x**2) + I(x**3). They are fitted in an orthogonal basis, so they need "
    "no centring and predict as R's poly() does.",
    "offset": "An offset is a term of its own, added to the others, as in y ~ x + offset(log(n)); or pass offset=.",
    "factor": _FACTOR,
    "as.factor": _FACTOR,
    "relevel": _FACTOR,
    "ordered": "Write C(g, Poly) for an ordered factor.",
    "as.numeric": "Convert the column beforehand, with pd.to_numeric.",
    "interaction": "Write C(a):C(b).",
    "ifelse": "Write np.where(condition, yes, no).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "c": "Write a list, as in [1, 2, 3].",
    "ns": _SPLINE,
    "s": _SPLINE,
    "lag": "For spatial lags of covariates, pass durbin=. Compute a lag in time beforehand, with groupby().shift().",
}


def split(text: str, separator: str) -> list[str]:
    """Split at a character, outside brackets and quotes."""
    parts = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        if token in "([{":
            depth += 1
        elif token in ")]}":
            depth -= 1
        if token == separator and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


@dataclass(frozen=True)
class Parts:
    """A formula taken apart.

    Attributes
    ----------
    fixed
        What patsy reads.
    random
        Terms such as `(1 | g)`.
    offsets
        The expression inside each `offset(...)`.
    """

    fixed: str
    random: tuple[str, ...] = ()
    offsets: tuple[str, ...] = ()


def take_apart(formula: str, data: pd.DataFrame, scope: Scope) -> Parts:
    """Take the random terms and the offsets out of a formula's right side."""
    *left, right = split(formula, "~")
    kept: list[str] = []
    random: list[str] = []
    offsets: list[str] = []
    for summand in split(right, "+"):
        term, *removed = split(summand, "-")
        if any(_inside(part, "offset") is not None or _is_random(_inside(part), data) for part in removed):
            raise InputError(
                f"The formula {formula!r} subtracts an offset or a random term, which would only leave it out. For a "
                "negative offset, write + offset(-z)."
            )
        if term == ".":
            raise _dot_error(formula, left, data)
        offset = None if callable(scope.get("offset")) else _inside(term, "offset")
        if offset is not None:
            offsets.append(offset)
        elif _is_random(_inside(term), data):
            random.append(term)
        else:
            kept.append(summand)
            continue
        kept += [f"-{part}" for part in removed]
    if not random and not offsets:
        return Parts(formula)
    fixed = " + ".join(kept).replace("+ -", "- ") or "1"
    return Parts(" ~ ".join([*left, fixed]), tuple(random), tuple(offsets))


def _inside(term: str, function: str = "") -> str | None:
    """What stands between the brackets, if the whole term is one bracket or one call of `function`."""
    found = re.fullmatch(rf"{function}\s*\((.*)\)", term, re.DOTALL)
    if found is None:
        return None
    depth = 0
    for token in _TOKEN.findall(found[1]):
        if token == "(":
            depth += 1
        elif token == ")":
            depth -= 1
        if depth < 0:
            return None
    return found[1].strip()


def _is_condition(text: str, data: pd.DataFrame) -> bool:
    """Whether the text is true or false in each row."""
    text = text.removeprefix("~").strip()
    if text in data.columns:
        return types.infer_dtype(data[text]) == "boolean"
    return bool(re.search(r"[<>]|[=!]=|\.is(in|na|null)\(", text))


def _is_random(text: str | None, data: pd.DataFrame) -> bool:
    """Whether the text is a random term such as `1 | g`, and not a logical or of conditions."""
    sides = [] if text is None else split(text, "|")
    return len(sides) > 1 and not all(_is_condition(side, data) for side in sides)


def check_bars(factor: str, data: pd.DataFrame) -> None:
    """Refuse or warn of a bar that is left in a factor, where it would be Python's bitwise or."""
    sides = split(factor, "|")
    if len(sides) == 1 or factor in data.columns:
        return
    if _is_random(factor, data):
        raise InputError(
            f"The formula's term {factor!r} would be a bitwise or. A random effect stands in brackets as a term of its "
            "own, as in y ~ x + (1 | g). For fixed effects write C(g), and for instruments pass endogenous= and "
            f"instruments= to fit('gmm'). If you do mean or, write I({factor})."
        )
    if sides[-1] in data.columns:
        warn(
            f"The formula's term {factor!r} was read as a logical or, since both sides are true or false. Write "
            f"I({factor}) to confirm that, or pass random='({factor})' for a random slope."
        )


def _dot_error(formula: str, left: list[str], data: pd.DataFrame) -> InputError:
    geometry = getattr(data, "active_geometry_name", None)
    others = [name for name in data.columns if name not in (*left, geometry)]
    return InputError(
        f"The formula {formula!r} uses R's dot for all other columns, which would take in ids and coordinates too. "
        f"Name the covariates, as in 'y ~ ' + ' + '.join(columns). The other columns are {examples(others, 12)}."
    )
