"""What goes on the card of a cross-validation."""

from dataclasses import dataclass

import pandas as pd
from scipy.special import bdtr

from ..errors import count
from ..tidiers.card import Card, CardTable, figure

LEVEL = 0.95
NEGLIGIBLE_GAP = 0.01  # in coverage, however many rows prove it

_SCORES = {
    "rmse": ("Root mean squared error", "lower"),
    "crps": ("CRPS", "lower"),
    "log_score": ("Log score", "lower"),
    "me": ("Mean error", "near 0"),
    "msse": ("Mean squared standardised error", "near 1"),
    "coverage": (f"Coverage of {LEVEL:.0%} intervals", f"near {LEVEL:g}"),
}


@dataclass(frozen=True)
class Validated:
    """What was cross-validated, and how.

    Attributes
    ----------
    response, original
        The name of the response, and that of a logged response's original.
    is_normal, is_discrete
        Whether the model takes the response to be normal, and whether it is a whole number.
    is_refitted
        Whether each fold estimated every parameter again.
    """

    formula: str
    response: str
    original: str | None
    is_normal: bool
    is_discrete: bool
    is_refitted: bool


def validation_card(
    model_name: str, validated: Validated, frame: pd.DataFrame, scores: pd.DataFrame, problems: pd.DataFrame
) -> Card:
    """The card of the held-out rows in `frame`, whose `scores` are those of `summary(se=True)`."""
    folds = frame[".fold"].nunique()
    facts = {
        "Rows scored": f"{scores['n'].iloc[0]:,}",
        "Folds": f"{folds:,}, of one row each" if folds == len(frame) else f"{folds:,}",
        "Predictor": str(frame.attrs["predictor"]),
        "Estimated again": "every parameter" if validated.is_refitted else "the coefficients",
    }
    rows = [
        [title, figure(scores[name]["estimate"]), figure(scores[name]["std_error"], 2), best]
        for name, (title, best) in _SCORES.items()
    ]
    is_kept, verdict = coverage_verdict(scores, validated.is_discrete)
    warnings = _problems(problems)
    return Card(
        title="Cross-validation",
        subtitle=f"of {model_name}",
        formula=validated.formula,
        facts=facts,
        assurances=[verdict] if is_kept else [],
        warnings=warnings if is_kept else [verdict, *warnings],
        tables=[CardTable(["Score", "Estimate", "Std. error", "Better"], rows)],
        next_steps=[".summary(se=True)", ".predictions", ".plot()", '.plot("pit")'],
    )


def coverage_verdict(scores: pd.DataFrame, is_discrete: bool) -> tuple[bool, str]:
    """Whether the intervals keep their promise, and that in words.

    A gap must pass a binomial test. The errors of a fold may be correlated, so it must also be more than twice the
    standard error over the folds.
    """
    rows = int(scores["n"].iloc[0])
    coverage, error = scores["coverage"]
    covered = round(coverage * rows)
    gap = coverage - LEVEL
    found = f"they held {covered:,} of {count(rows, 'response')} ({coverage:.1%})"
    intervals = f"The {LEVEL:.0%} prediction intervals"
    smaller_tail = min(bdtr(covered, rows, LEVEL), bdtr(rows - covered, rows, 1 - LEVEL))
    if smaller_tail >= 0.025:
        return True, f"{intervals} cover as promised, as far as these rows can tell: {found}."
    if abs(gap) <= NEGLIGIBLE_GAP:
        return True, f"{intervals} cover very nearly as promised: {found}."
    if gap > 0 and is_discrete:
        return True, f"{intervals} cover more often than promised, as those of whole numbers do: {found}."
    fault = "too wide" if gap > 0 else "too narrow"
    if abs(gap) <= 2 * error:
        return False, f"{intervals} may be {fault}: {found}, but the folds differ enough for that to be chance."
    return False, f"{intervals} are {fault}: {found}."


def _problems(problems: pd.DataFrame) -> list[str]:
    """A sentence on the folds that failed, and one on those that warned."""
    return [
        f"{count(group['fold'].nunique(), 'fold')} {outcome}; see .problems. First: {group['message'].iloc[0]}"
        for outcome, group in problems.groupby("outcome")
    ]
