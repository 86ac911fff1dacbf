"""Open a saved fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import FilePath
from ..errors import DataWarning, InputError, NeedsTrustError, TooLargeError, warn
from ..fields.chain import Vecchia
from ..inputs.expressions import caller_scope
from ..inputs.weights import Graph
from ..linalg.basis import Basis
from ..memory import explained_shortage
from ..results.kinds import results_of
from ..saving.checks import check_estimate_sizes
from ..saving.digest import changes
from ..saving.rebuilding import rebuild
from ..saving.records import RECORDS
from ..storage import archive
from ..storage.decoding import Decoder
from .base import Model, respecified
from .econometric import GNS, OLS, SAC, SAR, SDEM, SDM, SEM, SLX
from .generalised import ArealGLM, PointGLM
from .linear import ArealLM, PointLM

# These names are part of the file format.
MODELS = {cls.__name__: cls for cls in (OLS, SLX, SAR, SDM, SEM, SDEM, SAC, GNS, PointLM, ArealLM, PointGLM, ArealGLM)}


def load(path: FilePath, trusted: bool = False) -> Any:
    """Open results that `res.save(path)` wrote.

    A formula is code, so by default only column names, patsy's transforms and numpy's mathematical
    functions are evaluated, and only up to a bounded cost. A damaged file gets an error that says so.

    Parameters
    ----------
    path
        The file.
    trusted
        Evaluate whatever the formula says. Your own functions, covariances and components are not in the file: they
        are then looked up by name where you call `load`.

    Returns
    -------
    Results
        The fit, of the class that was saved.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> res.save("crime.spreg")
    >>> st.load("crime.spreg").params.equals(res.params)
    True
    """
    file = archive.open_file(path)
    try:
        with file, explained_shortage("Its model", "Open it where there is more memory."):
            stored = archive.read(file, trusted)
            decoder = Decoder(RECORDS, stored, trusted)
            content = _migrated(decoder.decode(stored.content), stored.version)
            model, specification, estimator, estimates = rebuild(
                content, MODELS[content["model"]], caller_scope() if trusted else None
            )
            assert isinstance(model, Model)
            res = results_of(respecified(model, specification), specification, estimator, estimates)
            if type(res).__name__ != content["results"]:
                raise ValueError(f"a {content['model']} has no {content['results']}")
            changed = changes(specification, estimator, estimates, content["digest"])
            if stored.was_edited and not trusted:
                raise ValueError("it was changed after it was saved")
    except (NeedsTrustError, TooLargeError, archive.NewerFormatError) as error:
        raise type(error)(f"{str(path)!r} was not opened. {error}") from None
    except Exception as error:  # damage can surface as any exception of zipfile, json, pandas, shapely or patsy
        raise _damaged(path, error) from error
    for message in dict.fromkeys(decoder.conversions):
        warn(message, DataWarning)
    if stored.was_edited:
        warn(f"{str(path)!r} was changed after it was saved, so its numbers may not be the fit's.", DataWarning)
    if changed:
        warn(
            f"The model in {str(path)!r} now has other values for its {' and '.join(changed)} than when it was fitted, "
            "so its estimates do not belong to it and its predictions are wrong. Define your own functions and objects "
            "as they were, or fit again with res.model.fit().",
            DataWarning,
        )
    return res


def _damaged(path: FilePath, error: Exception) -> InputError:
    reason = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
    return InputError(
        f"{str(path)!r} is not a whole spreg_tidy file ({reason[:300]}). It may be cut short, damaged, or another "
        "program's. Copy it again, or save the fit again with res.save()."
    )


def _migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content as the current format holds it."""
    if version < 2:
        content = _from_format_1(content)
    if version < 3:
        content = content | {"array keys": None, "instrument scope": None, "digest": None}  # none was recorded
    if version < 4 and content["model"] == "PointGLM" and isinstance(content["options"].get("approximation"), Vecchia):
        estimates = content["fit"]
        content = content | {"fit": replace(estimates, arrays=estimates.arrays | {"nugget in chain": np.array(1.0)})}
    return content


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """The content as format 2 holds it. Such a fit is rebuilt by format 1's rules, also once it is saved again."""
    # A graph was stored under the data's labels, by whatever match format 1 made.
    arguments = {
        name: replace(value, matched="") if isinstance(value, Graph) else value
        for name, value in content["arguments"].items()
    }
    options = content["options"]
    if content["results"] == "GeneralisedResults" and options["method"] != "bayes":
        options = options | {"coefficients": "mode"}
    basis = Basis.identity(check_estimate_sizes(content["fit"], content["coefficients"]))
    return content | {"arguments": arguments, "options": options, "basis": basis, "labelled": True, "format 1": True}
