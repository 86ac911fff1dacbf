"""Row order, labels, origin, units, CRS, batches and files change no result, in any kind of fit."""

import numpy as np
import pytest
from kinds import KINDS, data_for, each, fitted, new_rows
from support import close

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
COLUMNS = [".fitted", ".se_fit"]
# NUTS amplifies rounding, so its draws are not repeated exactly. tests/test_origin.py checks its density instead.
REPEATABLE = [kind for kind in KINDS if kind != "bayes counts"]


def predictions(res, rows, predictor=None):
    return res.augment(rows, predictor, se_fit=True)[COLUMNS]


def z_values(res):
    return res.params / res.bse


@pytest.mark.parametrize("kind", each(REPEATABLE))
@pytest.mark.parametrize(("covariate", "length"), [(1e-6, 3.28), (1e6, 1e-3)])
def test_row_order_labels_and_units(kind, covariate, length):
    data, is_new = data_for(kind)
    rng = np.random.default_rng(round(length))
    order = rng.permutation(len(data))
    other = data.assign(x=data["x"] * covariate).set_axis([f"id {k}" for k in rng.permutation(len(data))])
    other = other.set_geometry(other.scale(length, length, origin=(0, 0))).iloc[order]
    res = KINDS[kind]("x + z", other[~is_new[order]])
    assert res.converged
    close(z_values(res), z_values(fitted(kind)), 1e-4)
    close(predictions(res, other), predictions(fitted(kind), data).iloc[order], 1e-4)


@pytest.mark.parametrize("kind", each(REPEATABLE))
def test_origin(kind):
    """A cubic in something like the calendar year, for a response with a large mean, on a map that has moved."""
    data, is_new = data_for(kind)
    cubic = "x + z + I(z**2) + I(z**3)"
    moved = data.assign(z=data["z"] + 2000, y=data["y"] + 1e6).set_geometry(data.translate(-500_000, 1_000_000))
    res = KINDS[kind](cubic, moved[~is_new])
    expected = fitted(kind, cubic)
    shift = 0.0 if hasattr(res, "dispersion") else 1e6
    assert res.converged
    unmoved = [name for name in res.params.index if name in ("x", "I(z ** 3)", "rho", "lambda")]
    close(z_values(res)[unmoved], z_values(expected)[unmoved], 1e-3)
    close(predictions(res, moved) - [shift, 0], predictions(expected, data), 1e-3)
    close(res.loocv(), expected.loocv(), 1e-3)
    close(res.pseudo_r_squared, expected.pseudo_r_squared, 1e-4)
    close(res.llf, expected.llf, 1e-6)
    no_trend = "z = 0, I(z ** 2) = 0, I(z ** 3) = 0"
    close(res.wald_test(no_trend).statistic, expected.wald_test(no_trend).statistic, 1e-3)


@pytest.mark.parametrize("kind", each(KINDS))
@pytest.mark.slow
def test_new_data_in_another_crs(kind):
    data = data_for(kind)[0]
    for crs in (4267, 2264):  # degrees on another datum, and feet
        close(predictions(fitted(kind), data.to_crs(crs)), predictions(fitted(kind), data), 1e-6)


@pytest.mark.parametrize("kind", each(KINDS))
def test_single_rows_equal_a_batch(kind):
    """A panel's new period is predicted whole, so there the rows are those of a known period."""
    rows = fitted(kind).data[:3] if "panel" in kind else new_rows(kind)[:3]
    batch = predictions(fitted(kind), rows, "KP3")
    for k in range(3):
        close(predictions(fitted(kind), rows[k : k + 1], "KP3"), batch[k : k + 1])


@pytest.mark.parametrize("kind", each(KINDS))
def test_save_and_load(kind, tmp_path):
    res = fitted(kind)
    res.save(tmp_path / "fit")
    loaded = st.load(tmp_path / "fit")
    close(loaded.cov_params(), res.cov_params(), 1e-12)
    close(predictions(loaded, new_rows(kind)), predictions(res, new_rows(kind)), 1e-11)
    assert str(loaded.summary()) == str(res.summary())
