"""`validate_predictions` against georob and against the definitions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as hs
from scipy import stats
from scipy.spatial.distance import pdist
from support import cases, close, need

import spreg_tidy as st
from spreg_tidy import validate_predictions as validate
from spreg_tidy.validation.robust import _kth_gap, qn


@pytest.mark.parametrize("case", cases("validation.json", lambda case: "y" in case["input"]))
def test_georob(case):
    given, expected = need(case)["input"], case["expected"]
    close(validate(**given, statistic="pit"), expected["pit"])
    close(validate(**given), expected["crps"])
    close(validate(**given, statistic="st")[list(expected["st"])], list(expected["st"].values()), 1e-7)
    close(validate(**given, statistic="mc"), pd.DataFrame(expected["table"]))
    close(validate(**given, statistic="bs", ncutoff=expected["ncutoff"]), pd.DataFrame(expected["table_ncutoff"]))


@given(hs.integers(0, 10**6), hs.integers(2, 300), hs.sampled_from([0, 1, 15]))
def test_kth_gap_with_ties(seed, n, digits):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.standard_normal(n).round(digits))
    gaps = np.sort(pdist(x[:, None]))
    k = rng.integers(len(gaps))
    close(_kth_gap(x, k + 1), gaps[k], 1e-14)


@pytest.mark.slow
def test_qn_of_a_million():
    assert qn(3 * np.random.default_rng(0).standard_normal(10**6)) == pytest.approx(3, abs=0.01)


def test_other_scores_and_draws():
    rng = np.random.default_rng(0)
    mean, se = rng.standard_normal(400), rng.uniform(0.5, 2, 400)
    y = rng.normal(mean, se)
    lower, upper = stats.norm.interval(0.8, mean, se)
    close(validate(y, mean, se, "log"), -stats.norm.logpdf(y, mean, se).mean())
    close(validate(y, mean, se, "coverage", level=0.8), np.mean((lower < y) & (y < upper)))
    close(validate(y, mean, se, "interval", level=0.8), np.mean(upper - lower + 10 * np.abs(y - y.clip(lower, upper))))
    draws = rng.normal(mean, se, (4000, 400))
    for statistic in ("crps", "log", "interval", "coverage", "pit", "st", "mc"):
        close(validate(y, draws, statistic=statistic), validate(y, mean, se, statistic), 0.03)
    # With two draws a biased estimator would be half as large again.
    close(np.mean([validate(y, draws[k : k + 2]) for k in range(0, 4000, 2)]), validate(y, mean, se), 0.005)
    close(validate([1, 2], [1, 5], [0, 0]), 1.5)


def test_randomised_pit_of_counts_is_uniform():
    rng = np.random.default_rng(1)
    pit = validate(rng.poisson(0.7, 5000), rng.poisson(0.7, (50, 5000)), statistic="pit")
    assert stats.kstest(pit, "uniform").pvalue > 0.05


def test_labels_align_and_blanks_drop():
    y, pred = pd.Series([1, 2, None], list("abc")), pd.Series([9.0, 2.5, 1], list("cba"))
    pd.testing.assert_series_equal(
        validate(y, pred, 1, "pit"), pd.Series(stats.norm.cdf([0, -0.5]), ["a", "b"], name="pit")
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2, 3], [1, 1]), "lengths differ"),
        (([1, 2], [1, 2], [1, -1]), "negative in 1 row"),
        (([1, 2], [1, 2]), "draws"),
        (([np.nan], [1], [1]), "nothing to score"),
        (([1, 2], [1, 2], [1, 1], "mse"), "'crps'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(st.SpregTidyError, match=message):
        validate(*arguments)
