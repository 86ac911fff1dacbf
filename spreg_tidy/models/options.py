"""Options of `fit` that belong to another estimator than the chosen one."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from ..errors import warn_unused
from ..inputs.instruments import Instruments

BAYES = ("draws", "chains", "seed", "priors")
_OWNERS = dict.fromkeys(BAYES, "method='bayes'") | {
    "bins": "method='sv-wls'",
    "cutoff": "method='sv-wls'",
    "weights": "method='sv-wls', where it weighs the semivariogram's bins; it is not for case weights",
    "coefficients": "method='reml' and 'ml'",
    "cov_type": "method='ml' and 'gmm'",
    "endogenous": "method='gmm'",
    "w_lags": "method='gmm' where rho is estimated",
    "instruments": "method='gmm' where rho is estimated or endogenous= names a term",
}


def used_options(fit: Callable[..., Any], used: Collection[str], **given: Any) -> dict[str, Any]:
    """Those of the options `given` to `fit` that are `used`. Any other gets a warning unless it has its default."""
    parameters = inspect.signature(fit).parameters
    for name, value in given.items():
        default = parameters[name].default
        is_default = value is default or (isinstance(value, str | int | tuple) and value == default)
        if name not in used and not is_default and not (isinstance(value, list | dict | Instruments) and not value):
            warn_unused(f"{name}=", f"it belongs to {_OWNERS[name]}")
    return {name: value for name, value in given.items() if name in used}
