"""How the labels of a fit's frames name its response."""

from dataclasses import replace

from ..column_labels import Wording, plain_name
from ..inputs.logarithm import original_name
from .protocol import Fit


def wording_of(fit: Fit, scale: str | None, back_transform: bool = False) -> Wording:
    """The words for values on this scale, which only a generalised model has a choice of.

    It is `"link"`, `"response"`, `"rate"` for one unit of exposure, or None to leave it unsaid.
    """
    response = plain_name(fit.table.response_name)
    if fit.family is None or scale == "response":
        return Wording(response, response, plain_name(original_name(fit.table)) if back_transform else None)
    if scale == "rate":
        return Wording(response, f"rate of {response}")
    if scale is None:
        return Wording(response, f"the prediction for {response}")
    return Wording(response, f"{response} (link scale)")


def wording_of_diagnostics(fit: Fit, scale: str = "link") -> Wording:
    """The words for the fitted values and residuals of the observed rows."""
    residual = "Residual" if fit.family is None else "Deviance residual"
    return replace(wording_of(fit, scale), adjective="Fitted", residual=residual)
