"""What the cases of the calibration share: a record of one sample's outcomes, and made-up maps."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

CASES = {}


@dataclass(frozen=True)
class Case:
    simulate: Callable
    samples: int
    has_alternative: bool


def case(name, samples, has_alternative=True):
    def register(simulate):
        CASES[name] = Case(simulate, samples, has_alternative)
        return simulate

    return register


def coefficients(record, res):
    """The tests and the interval that every family prints."""
    record.test("coefficient", res.pvalues["z"])
    record.test("`anova` of a factor", res.anova().set_index("term")["p_value"]["C(g)"])
    record.estimates(res.tidy(conf_int=True), {"x": 1.0})


class Record:
    """The outcomes of one sample. With `caution`, the package's own output warned against that statistic."""

    def __init__(self, alternative):
        self.alternative = alternative
        self.rows = []

    def test(self, name, p_value, caution=False):
        rejected = np.nan if np.isnan(p_value) else float(p_value < 0.05)
        self.rows.append((name, "power" if self.alternative else "size", rejected, caution and not self.alternative))

    def tests(self, res, names):
        """Rows of `specification_tests`."""
        table = res.specification_tests().set_index("test")
        for name in names:
            self.test(f"`{name}`", table["p_value"][name], "too often" in table["null"][name])

    def interval(self, name, low, high, truth, caution=False):
        """One interval, or several, of which the share that cover is recorded."""
        low, high, truth = (np.asarray(values, float) for values in (low, high, truth))
        if not self.alternative and not np.isnan(low).all():
            self.rows.append((name, "coverage", float(np.mean((low <= truth) & (truth <= high))), caution))

    def estimates(self, table, truths, label="", caution=False):
        """Rows of a table from `tidy` or `profile_intervals`."""
        table = table.set_index("term")
        for term, truth in truths.items():
            name = f"{label} `{term}`".strip().replace("|", "\\|")
            self.interval(name, table["conf_low"][term], table["conf_high"][term], truth, caution)

    def predictions(self, name, table, truth, caution=False):
        """A frame from `augment`."""
        self.interval(name, table[".lower"], table[".upper"], truth, caution)

    def choice(self, name, is_right):
        if not self.alternative:
            self.rows.append((name, "chosen", float(is_right), False))

    def convergence(self, res):
        if not self.alternative:
            self.rows.append(("convergence", "failed", float(not res.converged), False))


def says(res, words):
    """Whether a note of the summary has these words."""
    return any(words in note for note in res.summary().notes)


def warns(call, words):
    """What a call returns, and whether it gave a warning with these words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call()
    return value, any(words in str(warning.message) for warning in caught)


@cache
def triangulation(n):
    """0/1 links among n areas, and the same with rows that sum to one."""
    starts, neighbours = Delaunay(np.random.default_rng(n).random((n, 2))).vertex_neighbor_vertices
    links = np.zeros((n, n))
    links[np.repeat(np.arange(n), np.diff(starts)), neighbours] = 1
    return links, links / links.sum(axis=1, keepdims=True)


@cache
def multiplier(n, rho):
    """(I − ρW)⁻¹."""
    return np.linalg.inv(np.eye(n) - rho * triangulation(n)[1])


@cache
def areal_root(n, cov):
    """A root of the covariance of a CAR with range 0.9, or of an intrinsic CAR, at de = 1."""
    links = triangulation(n)[0]
    sigma = np.linalg.pinv(np.diag(links.sum(axis=1)) - (0.9 if cov == "car" else 1.0) * links, hermitian=True)
    if cov == "icar":
        sigma /= np.exp(np.log(np.diag(sigma)).mean())
    values, vectors = np.linalg.eigh(sigma)
    return vectors * np.sqrt(np.maximum(values, 0))


def over_periods(rng, n, periods, phi):
    """A Leroux effect with de 1 and range 0.7 that follows an AR(1) process, for one period after another."""
    links = triangulation(n)[0]
    precision = 0.7 * (np.diag(links.sum(axis=1)) - links) + 0.3 * np.eye(n)
    effects = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=(n, periods))).T
    for period in range(1, periods):
        effects[period] = phi * effects[period - 1] + np.sqrt(1 - phi**2) * effects[period]
    return effects.ravel()


def covariates(rng, n):
    """x has an effect. z and the factor g have one only under the alternative."""
    return pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "g": rng.permutation(np.arange(n) % 3)})


def trend(data, effect):
    return (1 + data["x"] + effect * (data["z"] + (data["g"] == 1))).to_numpy()


def field_at_sites(rng, data, de, length):
    """Adds the coordinates `east` and `north` to the data, and returns a draw of an exponential field there."""
    sites = rng.random((len(data), 2))
    data["east"], data["north"] = sites.T
    return field_over(rng, cdist(sites, sites) / length, de)


def field_over(rng, apart, de):
    """A draw of an exponential field, for a matrix of distances in units of the range."""
    sigma = de * np.exp(-apart) + 1e-10 * np.eye(len(apart))
    return np.linalg.cholesky(sigma) @ rng.normal(size=len(apart))
