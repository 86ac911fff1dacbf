"""Check that the parts of a file agree with each other. A `ValueError` says how they do not."""

import math
from collections.abc import Iterator, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from ..errors import check_choice, examples, generator
from ..estimates import Estimates, with_latent_values
from ..estimators.base import Estimator
from ..estimators.covariance.approximating import Approximating
from ..estimators.covariance.robust import RobustReml
from ..fields.chain import Vecchia
from ..inputs.rules import LinkRule
from ..inputs.untrusted import MOST_CHARACTERS, over_limit
from ..inputs.weight_files import MOST_UNNAMED
from ..inputs.weights import Graph, checked_links
from ..linalg.basis import Basis
from ..parameters import Theta
from ..specifications.approximations import EXACT, LocalIndex
from ..specifications.areas import ArealSpecification
from ..specifications.base import Specification
from ..specifications.covariance import CovarianceSpecification
from ..specifications.econometric import LatticeSpecification
from ..specifications.panel import PanelSpecification
from ..specifications.points import PointSpecification

Shape = tuple[int, ...]


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _check_array(array: Any, shape: Shape, name: str, finite: bool = True) -> None:
    _require(isinstance(array, np.ndarray) and array.dtype.kind in "fi", f"its {name} is no array of numbers")
    _require(array.shape == shape, f"its {name} has the shape {array.shape}, where the model needs {shape}")
    _require(not finite or np.isfinite(array).all(), f"its {name} is not finite")


def _are_texts(values: object) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, str) for value in values)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _check_parameters(values: Any, name: str) -> None:
    _require(isinstance(values, dict) and _are_texts(list(values)), f"its {name} have no names")
    _require(all(_is_number(value) and math.isfinite(value) for value in values.values()), f"its {name} are not finite")


def check_estimate_sizes(estimates: Estimates, coefficients: list[str]) -> int:
    """Check the estimates among themselves, and return the number of coefficients."""
    _require(isinstance(estimates, Estimates) and _are_texts(coefficients), "it holds no estimates")
    size = len(coefficients)
    _check_array(estimates.beta, (size,), "vector of coefficients")
    _check_parameters(estimates.theta, "parameters")
    for names in (estimates.free, estimates.covered):
        is_known = isinstance(names, tuple) and len(set(names) & set(estimates.theta)) == len(names)
        _require(is_known, "it lists estimated parameters that it does not have")
    _check_array(estimates.cov, (size + len(estimates.covered),) * 2, "covariance of the estimates", finite=False)
    _require(not size or not (np.diag(estimates.cov)[:size] < 0).all(), "its coefficients have negative variances")
    if estimates.drift is not None:
        _check_array(estimates.drift, (size,), "drift of the coefficients")
    _require(
        _is_number(estimates.llf) and isinstance(estimates.converged, bool),
        "its likelihood or its convergence is missing",
    )
    _require(
        _are_texts(estimates.notes) and _are_texts([*estimates.facts, *estimates.facts.values()]),
        "its notes are not text",
    )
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
        if not trusted and sum(len(text) + 1 for text in _texts_in(value)) > MOST_CHARACTERS:
            raise over_limit(f"has over {MOST_CHARACTERS:,} characters")


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | Mapping):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _texts_in(part)


def _check_graph(graph: Graph, name: str) -> None:
    _require(getattr(graph.links, "format", None) == "csr" and graph.links.dtype == float, f"its {name} has no links")
    _require(isinstance(graph.ids, pd.Index | None), f"its {name} has no ids")
    _require(graph.ids is None or len(graph.ids) == len(graph), f"its {name} has not one id for each unit")
    _require(checked_links(graph.links, graph.ids, name).nnz == graph.links.nnz, f"its {name} repeats a link")
    _require(type(graph.unnamed) is int and 0 <= graph.unnamed <= MOST_UNNAMED, f"its {name} miscounts its islands")
    _require(isinstance(graph.matched, str) and isinstance(graph.doubt, str | None), f"its {name} was never matched")


def check_fit(specification: Specification, estimator: Estimator[Any], estimates: Estimates) -> None:
    """Check the estimator and the estimates against the model that was rebuilt."""
    _require(estimator.method == estimates.method, "its method is not its estimates'")
    _check_options(specification, estimator.options)
    if isinstance(specification, LatticeSpecification):
        _check_autoregression(specification, estimates)
    elif isinstance(specification, CovarianceSpecification):
        _check_covariance(specification, estimates.theta)
    _require(set(specification.fixed) <= set(estimates.theta), "it fixes a parameter that it does not have")
    arrays = estimates.arrays
    for name, shape in _array_shapes(specification, estimator, estimates).items():
        _check_array(arrays.get(name), shape, f"array {name!r}", finite=name not in ("r_hat", "ess"))
    if estimator.options.get("cov_type") == "cluster":
        _check_array(arrays.get("clusters"), (), "number of clusters")
        _require(arrays["clusters"] > 1, "it has no clusters")
    if estimates.method == "bayes":
        means = np.r_[estimates.beta, [estimates.theta[name] for name in estimates.free]]
        draws = np.concatenate(arrays["draws"])
        is_mean = np.abs(draws.mean(axis=0) - means) <= 1e-8 * np.abs(draws).max(axis=0)
        _require(is_mean.all(), "its estimates are not the means of its draws")
    _require(0 < arrays.get("nugget in chain", 1) <= 1, "its share of the nugget is no share")
    for name in ("objective", "anselin_kelejian"):
        if name in arrays:
            _check_array(arrays[name], (), f"array {name!r}", finite=False)


def _check_options(specification: Specification, options: Mapping[str, object]) -> None:
    approximation = options.get("approximation")
    if isinstance(approximation, LocalIndex):
        generator(approximation.seed)
        _require(isinstance(approximation.n_jobs, int | None), "its number of workers is not a whole number")
        _require(specification.family is None, "a generalised model has no local index")
    elif not isinstance(approximation, Vecchia):
        check_choice("approximation", approximation, [None, EXACT])
    _require(isinstance(options.get("endogenous", ""), Sized), "its endogenous terms are lost")


def _require_parameters(theta: Theta, names: list[str]) -> None:
    absent = [name for name in names if name not in theta]
    _require(not absent, f"it has no value for {examples(absent)}")


def _check_autoregression(specification: LatticeSpecification, estimates: Estimates) -> None:
    theta = estimates.theta
    _require_parameters(theta, ["rho", "lambda", "sigma2", *specification.spatial_names])
    if isinstance(specification, PanelSpecification):
        _require_parameters(theta, ["ratio"])
    _require(theta["sigma2"] > 0 and theta.get("ratio", 0.0) >= 0, "it has a negative variance")
    for name in {"rho", "lambda"} - set(specification.spatial_names):
        _require(theta[name] == 0, f"its model has no {name}")
    if estimates.method != "gmm":  # moments may put an estimate outside its range
        specification.lattice.check(theta["rho"], theta["lambda"])


def _check_covariance(specification: CovarianceSpecification, theta: Theta) -> None:
    _require_parameters(theta, list(specification.parameters))
    if isinstance(specification, PointSpecification) and specification.expression.is_spatial:
        _require(np.isfinite(specification.sites.coordinates).all(), "its sites are not finite")
    for name, parameter in specification.parameters.items():
        # An estimate on its bound may have been rounded past it, and an angle has none.
        lower = parameter.lower - 1e-6 * abs(parameter.lower)
        upper = parameter.upper + 1e-6 * abs(parameter.upper)
        _require(
            parameter.is_angle or lower <= theta[name] <= upper, f"its {name} is {theta[name]:g}, which is out of range"
        )
    if isinstance(specification, ArealSpecification):
        _require(specification.covariance.allows(theta), "its range is out of bounds")


def _array_shapes(specification: Specification, estimator: Estimator[Any], estimates: Estimates) -> dict[str, Shape]:
    """The further arrays that this kind of fit has."""
    n = int(specification.table.observed.sum())
    shapes: dict[str, Shape] = {}
    approximation = estimator.approximation if isinstance(estimator, Approximating) else None
    if isinstance(specification, PointSpecification) and approximation is not None:
        shapes |= {
            name: array.shape
            for name, array in specification.approximated(approximation, {}).approximation_arrays().items()
        }
    if isinstance(estimator, RobustReml) and estimator.influence is not None:
        shapes |= {"weights": (n,), "departures": (n,)}
    if specification.family is not None:
        shapes["mode"] = (n,)
    if estimates.method == "bayes":
        chains, length = np.shape(estimates.arrays["draws"])[:2]
        _require(chains and length > 1, "it has no draws")
        parameters = len(estimates.beta) + len(estimates.free)
        shapes |= {"draws": (chains, length, parameters), "r_hat": (parameters,), "ess": (parameters,)}
        if specification.family is not None:
            shapes["latent"] = (len(with_latent_values(chains * length)), n)
    return shapes
