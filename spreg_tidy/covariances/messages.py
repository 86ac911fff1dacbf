"""What the warnings say of a point covariance whose estimates need a look."""

from .kernel import Term


def vanished(term: Term) -> str:
    if term.by is not None:
        finding = f"The slope of {term.by} shows no pattern in the term {term.label}"
    else:
        finding = f"The term {term.label} adds next to nothing beyond a nugget"
    return f"{finding}, which is on the boundary of this model, so its parameters mean little. Leave it out of cov=."


def erratic(term: Term) -> str:
    return (
        f"Even neighbouring rows hardly share the slope of {term.by}, so that term may stand for a variance that grows "
        f"with {term.by}, and its map for noise. Look at the residuals, or fix that term's range at a longer one."
    )


def group_effect(term: Term) -> str:
    subject = f"The term {term.label}" if term.label else "The covariance"
    unit = "site" if any(factor.component.uses_coordinates for factor in term.factors) else "time"
    effect = "1" if term.by is None else f"0 + {term.by}"
    return (
        f"{subject} correlates only the rows of one {unit}, which is on the boundary of this model, so its range means "
        f"little. The fit stands. random='({effect} | {unit})', with a column that names each {unit}, says the "
        "same more simply."
    )


def remote(name: str, is_plain: bool) -> str:
    if is_plain:
        return (
            "The range lies far beyond the data, on the boundary of this model: the semivariogram has no sill, so "
            "de, the range and the intercept are poorly known. Predictions stand. A trend may be missing."
        )
    return (
        f"{name} lies far beyond the data, on the boundary of this model: that correlation hardly falls among the "
        "rows, so its parameters are poorly known. Predictions stand. A simpler cov, or a trend, may do as well."
    )
