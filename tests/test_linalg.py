import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as hs
from oracle import standardize
from support import close, delaunay, random_links

from spreg_tidy.covariances._tables import look_up
from spreg_tidy.covariances.functions import BUILT_IN
from spreg_tidy.covariances.tables import slope_table_of, table_of
from spreg_tidy.linalg.cholesky import Cholesky
from spreg_tidy.linalg.inverse import Inverse, SelectedInverse
from spreg_tidy.linalg.nullspace import null_space
from spreg_tidy.linalg.resolvent import Resolvent


@given(
    hs.integers(0, 10**6),
    hs.sampled_from([9, 80]),
    hs.sampled_from(["binary", "weighted", "one-way"]),
    hs.sampled_from(["row", None]),
)
def test_resolvent(seed, n, kind, style):
    rng = np.random.default_rng(seed)
    w = standardize(random_links(rng, n, kind), style)
    resolvent, values = Resolvent(sp.csr_array(w)), np.linalg.eigvals(w).real
    assert (resolvent.symmetrizer is None) == (kind == "one-way")
    close([resolvent.lower, resolvent.upper], [1 / values.min(), 1 / values.max()], 1e-7)
    for rho in (0.95 * resolvent.lower, 0.99 * resolvent.upper):
        a, b = np.eye(n) - rho * w, rng.random((n, 2))
        g = w @ np.linalg.inv(a)
        close(resolvent.logdet(rho), np.linalg.slogdet(a)[1], 1e-10)
        close(resolvent.logdet_derivatives(rho), [-np.trace(g), -np.trace(g @ g)], 1e-6)
        close(resolvent.solve(rho, b), np.linalg.solve(a, b), 1e-10)
        close(resolvent.solve(rho, b, transpose=True), np.linalg.solve(a.T, b), 1e-10)


def test_selected_inverse_with_wide_supernodes():
    links = delaunay(np.random.default_rng(0), 900)[1]
    a = sp.eye_array(900) - 0.12 * links
    q = (a @ a @ a @ a).tocoo()
    factor = Cholesky(q)
    close(SelectedInverse(factor)(q.row, q.col), np.linalg.inv(q.toarray())[q.row, q.col])
    close(pickle.loads(pickle.dumps(factor)).logdet(), np.linalg.slogdet(q.toarray())[1])


def test_sandwich_off_the_pattern_and_draws():
    rng = np.random.default_rng(1)
    q = sp.csr_array(sp.eye_array(200) - 0.12 * delaunay(rng, 200)[1])
    left, right = (sp.csr_array(rng.random((150, 200)) * (rng.random((150, 200)) < 0.02)) for _ in range(2))
    sigma = np.linalg.inv(q.toarray())
    close(Inverse(q).sandwich(left, right), np.diag(left @ sigma @ right.T))
    root = Cholesky(q).color(np.eye(200))
    close(root @ root.T, sigma)


@pytest.mark.parametrize("rows", [10, 40, 70])
def test_null_space(rows):
    rng = np.random.default_rng(rows)
    c = rng.random((rows, 50)) * (rng.random((rows, 50)) < 0.06)
    c = np.vstack([c, c[0] + c[1], 3 * c[2]])
    basis = null_space(sp.csr_array(c)).toarray()
    assert basis.shape[1] == 50 - np.linalg.matrix_rank(c)
    close(c @ basis, np.zeros((len(c), basis.shape[1])), 1e-10)


@pytest.mark.parametrize("can_read_cholmod", [True, False])
def test_the_inverse_by_supernodes_or_by_single_columns(monkeypatch, can_read_cholmod):
    """The first case also tells that this cvxopt's factor can be read, which nothing but speed would show."""
    if not can_read_cholmod:
        monkeypatch.setattr("spreg_tidy.linalg.supernodes._header", lambda handle, n: None)
    monkeypatch.setattr("spreg_tidy.linalg.inverse.KEPT_SIZES", range(10**6))
    rng = np.random.default_rng(0)
    links = sp.block_diag([delaunay(rng, 500)[1], delaunay(rng, 20)[1]], format="csr")
    a = sp.csr_array(sp.eye_array(520) - 0.1 * links)
    q = (a @ a @ a @ a).tocoo()
    expected = np.linalg.inv(q.toarray())
    factor = Cholesky(q)
    assert (np.diff(factor.export().columns).max() > 64) == can_read_cholmod
    for is_last_use in (False, True):
        close(SelectedInverse(factor, is_last_use)(q.row, q.col), expected[q.row, q.col])
        close(factor.solve(np.ones(520)), expected.sum(axis=1))
    close(SelectedInverse(factor).on_pattern(a).toarray(), (a @ expected) * (a != 0).toarray())

    sets = [np.sort(a[[7]].indices), np.array([0, 250, 499, 510]), np.array([], int), np.array([519])]
    members = sp.csr_array(
        (np.ones(sum(map(len, sets))), np.concatenate(sets), np.cumsum([0, *map(len, sets)])), (4, 520)
    )
    for will_recur, few in ((True, 64), (False, 64), (False, 0)):
        monkeypatch.setattr("spreg_tidy.linalg.inverse.FEW", few)
        found = Inverse(q.tocsr()).blocks(members, will_recur)
        close(found, np.concatenate([expected[np.ix_(rows, rows)].ravel() for rows in sets]))


@pytest.mark.parametrize(("name", "extra"), [("exponential", 0.0), ("matern", 0.3), ("matern", 3.7), ("cauchy", 0.5)])
def test_a_table_has_its_function_to_ten_digits_and_its_slope_to_six(name, extra):
    function = BUILT_IN[name]
    t = np.r_[0.0, np.geomspace(1e-9, 1e4, 3999)]
    close(look_up(table_of(function, extra), t**2), function(t, extra), 1e-10)
    slopes = (function(t * np.exp(1e-4), extra) - function(t * np.exp(-1e-4), extra)) / 2e-4
    close(look_up(slope_table_of(function, extra), t**2), slopes, 1e-6)
