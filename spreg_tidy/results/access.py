"""The fit behind a results class, for the methods that are written as functions."""

from ..tidiers.protocol import HasFit, fit_of
from .fit import BaseFit


def whole_fit(res: HasFit) -> BaseFit:
    """The fit with all its members, where the verbs' protocol has too few."""
    fit = fit_of(res)
    assert isinstance(fit, BaseFit)
    return fit
