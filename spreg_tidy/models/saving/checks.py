"""Check that the parts of a file agree with each other. A `ValueError` says how they do not."""

import inspect
import math
from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from ...errors import check_choice, examples, generator
from ...fields.vecchia import Vecchia
from ...inputs.rules import LinkRule
from ...inputs.untrusted import MOST_CHARACTERS, over_limit
from ...inputs.weight_files import MOST_UNNAMED
from ...inputs.weights import Graph, checked_links
from ...linalg.basis import Basis
from ..bayes.posterior import KEPT_LATENT
from ..econometric.model import EconometricModel
from ..econometric.results import EconometricResults
from ..fit import Fit
from ..geostatistical.areas import ArealDomain
from ..geostatistical.glm import GeneralisedModel
from ..geostatistical.glm_results import GeneralisedResults
from ..geostatistical.large import LocalIndex
from ..geostatistical.model import PointLM
from ..geostatistical.points import PointDomain
from ..geostatistical.results import LinearResults
from ..geostatistical.robust import GAUSSIAN, RobustResults
from ..panel.results import PanelResults
from ..results import Results

Shape = tuple[int, ...]


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _check_array(array: Any, shape: Shape, name: str, finite: bool = True) -> None:
    _require(isinstance(array, np.ndarray) and array.dtype.kind in "fi", f"its {name} is no array of numbers")
    _require(array.shape == shape, f"its {name} has the shape {array.shape}, where the model needs {shape}")
    _require(not finite or np.isfinite(array).all(), f"its {name} is not finite")


def _are_texts(values: Any) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, str) for value in values)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _check_parameters(values: Any, name: str) -> None:
    _require(isinstance(values, dict) and _are_texts(list(values)), f"its {name} have no names")
    _require(all(_is_number(value) and math.isfinite(value) for value in values.values()), f"its {name} are not finite")


def check_estimate_sizes(fit: Fit, coefficients: list[str]) -> int:
    """Check the estimates among themselves, and return the number of coefficients."""
    _require(isinstance(fit, Fit) and _are_texts(coefficients), "it holds no estimates")
    size = len(coefficients)
    _check_array(fit.beta, (size,), "vector of coefficients")
    _check_parameters(fit.theta, "parameters")
    for names in (fit.free, fit.covered):
        is_known = isinstance(names, tuple) and len(set(names) & set(fit.theta)) == len(names)
        _require(is_known, "it lists estimated parameters that it does not have")
    _check_array(fit.cov, (size + len(fit.covered),) * 2, "covariance of the estimates", finite=False)
    _require(not size or not (np.diag(fit.cov)[:size] < 0).all(), "its coefficients have negative variances")
    if fit.drift is not None:
        _check_array(fit.drift, (size,), "drift of the coefficients")
    _require(_is_number(fit.llf) and isinstance(fit.converged, bool), "its likelihood or its convergence is missing")
    _require(_are_texts(fit.notes) and _are_texts([*fit.facts, *fit.facts.values()]), "its notes are not text")
    return size


def check_basis(basis: Basis, size: int) -> None:
    _require(isinstance(basis, Basis), "it has no basis")
    _check_array(basis.transform, (size, size), "basis")
    _check_array(basis.inverse, (size, size), "basis")
    _check_array(basis.centre, (size,), "basis")
    with np.errstate(all="ignore"):
        error = np.abs(basis.inverse @ basis.transform - np.eye(size))
        allowed = 1e-8 * (1 + np.abs(basis.inverse) @ np.abs(basis.transform))
    _require((error <= allowed).all() and np.isfinite(allowed).all(), "its basis does not match its inverse")


def check_arguments(content: dict[str, Any], trusted: bool) -> None:
    """Check what the model's constructor would believe."""
    _require(isinstance(content["data"], pd.DataFrame), "it holds no data")
    _require(content["names"] is None or _are_texts(content["names"]), "its columns have no names")
    _require(isinstance(content["labelled"], bool) and isinstance(content["format 1"], bool), "a switch is missing")
    arguments = content["arguments"]
    for name in ("w", "w_error"):  # as text, either would be the path of another file
        weights = arguments.get(name)
        _require(isinstance(weights, Graph | LinkRule | None), f"its {name} is neither a graph nor a rule")
        if isinstance(weights, Graph):
            _check_graph(weights, name)
    for name in ("fixed", "start"):
        _check_parameters(content[name], f"values for {name}=")
    for value in (content["formula"], content["options"].get("instruments"), *arguments.values()):
        texts = value if isinstance(value, list | tuple) else [value]
        if not trusted and sum(len(text) + 1 for text in texts if isinstance(text, str)) > MOST_CHARACTERS:
            raise over_limit(f"has over {MOST_CHARACTERS:,} characters")


def _check_graph(graph: Graph, name: str) -> None:
    _require(getattr(graph.links, "format", None) == "csr" and graph.links.dtype == float, f"its {name} has no links")
    _require(isinstance(graph.ids, pd.Index | None), f"its {name} has no ids")
    _require(graph.ids is None or len(graph.ids) == len(graph), f"its {name} has not one id for each unit")
    _require(checked_links(graph.links, graph.ids, name).nnz == graph.links.nnz, f"its {name} repeats a link")
    _require(type(graph.unnamed) is int and 0 <= graph.unnamed <= MOST_UNNAMED, f"its {name} miscounts its islands")
    _require(isinstance(graph.matched, str) and isinstance(graph.doubt, str | None), f"its {name} was never matched")


def check_results(res: Results) -> None:
    """Check the estimates against the model that was rebuilt."""
    _require(type(res) is _results_class(res), f"a {type(res.model).__name__} has no {type(res).__name__}")
    _check_options(res)
    if isinstance(res.model, EconometricModel):
        _check_autoregression(res)
    else:
        _check_covariance(res)
    _require(set(res.model._fixed) <= set(res._fit.theta), "it fixes a parameter that it does not have")
    arrays = res._fit.arrays
    for name, shape in _array_shapes(res).items():
        _check_array(arrays.get(name), shape, f"array {name!r}", finite=name not in ("r_hat", "ess"))
    if res.method == "bayes":
        fit = res._fit
        means = np.r_[fit.beta, [fit.theta[name] for name in fit.free]]
        draws = np.concatenate(arrays["draws"])
        is_mean = np.abs(draws.mean(axis=0) - means) <= 1e-8 * np.abs(draws).max(axis=0)
        _require(is_mean.all(), "its estimates are not the means of its draws")
    for name in ("objective", "anselin_kelejian"):
        if name in arrays:
            _check_array(arrays[name], (), f"array {name!r}", finite=False)


def _results_class(res: Results) -> type:
    if isinstance(res.model, EconometricModel):
        return EconometricResults if res.model._panel is None else PanelResults
    if isinstance(res.model, GeneralisedModel):
        return GeneralisedResults
    return RobustResults if "tuning" in res._options else LinearResults


def _check_options(res: Results) -> None:
    options = res._options
    unknown = set(options) - set(inspect.signature(res.model.fit).parameters)
    _require(not unknown, f"a {type(res.model).__name__} has no option {examples(unknown)}")
    if isinstance(res.model, EconometricModel):
        methods = ["ml", "gmm", "bayes"] if res.model._panel is None else ["ml"]
    else:
        methods = ["reml", "ml", "bayes", *(["sv-wls", "sv-cl"] if isinstance(res.model, PointLM) else [])]
    _require(options["method"] in methods and options["method"] == res.method, "its method is not its estimates'")
    if "tuning" in options:
        _require(_is_number(options["tuning"]) and options["tuning"] > 0, "its tuning is not positive")
    approximation = options.get("approximation", "exact")
    if isinstance(approximation, LocalIndex):
        generator(approximation.seed)
        _require(isinstance(approximation.n_jobs, int | None), "its number of workers is not a whole number")
    elif not isinstance(approximation, Vecchia):
        check_choice("approximation", approximation, ["exact"])
    _require(isinstance(options.get("endogenous", ""), Sized), "its endogenous terms are lost")


def _require_parameters(res: Results, names: list[str]) -> None:
    absent = [name for name in names if name not in res._fit.theta]
    _require(not absent, f"it has no value for {examples(absent)}")


def _check_autoregression(res: Results) -> None:
    theta = res._fit.theta
    model = res.model
    _require_parameters(res, ["rho", "lambda", "sigma2", *([] if model._panel is None else ["ratio"])])
    _require(theta["sigma2"] > 0 and theta.get("ratio", 0.0) >= 0, "it has a negative variance")
    for name in {"rho", "lambda"} - set(model._spatial_params):
        _require(theta[name] == 0, f"a {type(model).__name__} has no {name}")
    if res.method != "gmm":  # moments may put an estimate outside its range
        model._lattice.check(theta["rho"], theta["lambda"])


def _check_covariance(res: Results) -> None:
    domain = res.model._domain
    names = [*domain.spcov, *domain.randcov, *res.model._more_parameters]
    _require_parameters(res, names)
    if isinstance(domain, PointDomain) and domain.spatial:
        _require(np.isfinite(domain.sites.coordinates).all(), "its sites are not finite")
    for name in names:
        value = res._fit.theta[name]
        lower, upper = domain.valid(name)
        # An estimate on its bound may have been rounded past it, and an angle has none.
        is_valid = name == "rotate" or lower - 1e-6 * abs(lower) <= value <= upper + 1e-6 * abs(upper)
        _require(is_valid, f"its {name} is {value:g}, which is out of range")
    if isinstance(domain, ArealDomain) and "range" in names:
        _require(domain.is_stationary(res._fit.theta["range"]), "its range is out of bounds")


def _array_shapes(res: Results) -> dict[str, Shape]:
    """The further arrays that this kind of fit has."""
    fit = res._fit
    shapes: dict[str, Shape] = {}
    if "approximation" in res._options:
        shapes["ellipse"] = (2,)
    if res._options.get("tuning", GAUSSIAN) < GAUSSIAN:
        shapes |= {"weights": (res.nobs,), "departures": (res.nobs,)}
    if isinstance(res, GeneralisedResults):
        shapes["mode"] = (res.nobs,)
    if fit.method == "bayes":
        chains, length = np.shape(fit.arrays["draws"])[:2]
        _require(chains and length > 1, "it has no draws")
        parameters = len(fit.beta) + len(fit.free)
        shapes |= {"draws": (chains, length, parameters), "r_hat": (parameters,), "ess": (parameters,)}
        if isinstance(res, GeneralisedResults):
            draws = chains * length
            shapes["latent"] = (len(range(0, draws, math.ceil(draws / KEPT_LATENT))), res.nobs)
    return shapes
