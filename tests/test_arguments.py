"""No argument is ignored or misread without a word, and advice works when it is followed."""

import numpy as np
import pytest
from kinds import PANEL, areas, fitted, new_rows, years
from scipy import stats
from support import close

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("error::spreg_tidy.SpregTidyWarning", "ignore::spreg_tidy.BoundaryWarning")
DATA = areas()
NEW = new_rows("lag")
PRIORS = {"x": stats.norm(0, 0.01)}


@pytest.mark.parametrize(
    ("model", "method", "name", "value"),
    [
        (st.SAR, "ml", "priors", PRIORS),
        (st.SAR, "ml", "w_lags", 3),
        (st.SAR, "gmm", "draws", 10),
        (st.SEM, "gmm", "w_lags", 1),
        (st.SEM, "gmm", "instruments", ["z"]),
        (st.PointLM, "reml", "weights", DATA["people"]),
        (st.PointLM, "sv-cl", "bins", 5),
        (st.PointLM, "ml", "cutoff", 100.0),
        (st.PointLM, "ml", "seed", 0),
        (st.ArealLM, "reml", "chains", 2),
        (st.ArealGLM, "reml", "priors", PRIORS),
    ],
)
def test_an_option_of_another_method(model, method, name, value, tmp_path):
    built = model.from_formula("cases ~ x", DATA)
    with pytest.warns(st.SpregTidyWarning, match=f"{name}= has no effect here: it belongs to method="):
        res = built.fit(method, **{name: value})
    close(res.params, built.fit(method).params)
    res.save(tmp_path / "fit")


def build(model, **options):
    return model.from_formula("y ~ x", DATA, **options)


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda: build(st.SAR).fit("bayes", draws=20, cov_type="observed"), "cov_type="),
        (lambda: build(st.ArealLM, start={"de": 1}).fit("bayes", draws=20), "start="),
        (lambda: build(st.PointLM, start={"de": 1}, fixed={"de": 2}), "The start for 'de'"),
        (lambda: build(st.PointLM, fixed={"rotate": 1}), "fixed={'rotate'"),
        (lambda: build(st.PointLM, fixed={"scale": 1}, anisotropy=True), "Estimating rotate"),
        (lambda: build(st.ArealLM, cov="icar", negative_range=True), "negative_range"),
        (lambda: build(st.ArealLM, nugget=True, fixed={"ie": 1}), "nugget=True"),
        (lambda: st.LocalIndex("group", size=20), "size="),
        (lambda: fitted("lag").augment(NEW, se_fit=True, level=0.9), "level=0.9"),
        (lambda: fitted("lag").tidy(level=0.9), "level=0.9"),
        (lambda: fitted("lag").augment(NEW, se_fit=True, nugget=False), "nugget=False"),
        (lambda: fitted("lag").augment(NEW, parameter_uncertainty=False), "parameter_uncertainty"),
        (lambda: fitted("lag").predict(NEW, "TC", y_obs="y"), "y_obs="),
        (lambda: fitted("least squares").predict(NEW, w="queen"), "w="),
        (lambda: fitted("random panel").predict(units="new"), "units='new'"),
        (lambda: fitted("lag").cross_validate(groups="group"), "groups="),
        (lambda: fitted("lag").marginal_effect("x", at={"Z": 1}), "at={'Z'"),
        (lambda: st.validate_predictions([1], [1], [1], ncutoff=5), "ncutoff="),
        (lambda: st.OLS.from_formula("log(people) ~ x", DATA).predict(scale="response"), "scale='response'"),
    ],
)
def test_an_argument_without_effect(call, argument):
    with pytest.warns(st.SpregTidyWarning, match=f"{argument}.* has no effect here"):
        call()


def test_alpha_is_no_significance_level():
    res = fitted("areas")
    expected = res.augment(NEW, interval="confidence")[[".fitted", ".lower"]] + 0.05
    close(res.augment(NEW, interval="confidence", effects=0.05)[list(expected)], expected)
    with pytest.warns(st.SpregTidyWarning, match="not a significance level.*level=0.95"):
        close(res.augment(NEW, interval="confidence", alpha=0.05)[list(expected)], expected)
    close(res.predict(NEW, alpha=2.0), res.predict(NEW, effects=2.0))
    close(res.predict(NEW, effects=NEW["z"][::-1]), res.predict(NEW, "TC") + NEW["z"])
    with pytest.raises(st.SpregTidyError, match="both were given"):
        res.predict(NEW, alpha=1, effects=1)


def test_level_and_alpha_confused():
    with pytest.warns(st.SpregTidyWarning, match="5% interval.*level=0.95"):
        fitted("lag").augment(NEW, interval="prediction", level=0.05)
    with pytest.warns(st.SpregTidyWarning, match="5% interval.*alpha=0.05"):
        fitted("lag").conf_int(0.95)


@pytest.mark.parametrize("start", [{"rotate": 1.0}, {"rotate": 0.0}, {"scale": 0.5}])
def test_a_start_for_half_an_ellipse_frees_all_of_it(start):
    expected = build(st.PointLM, anisotropy=True).fit()
    close(build(st.PointLM, start=start).fit().llf, expected.llf, 1e-6)


def test_an_earlier_fits_estimates_as_starts_free_nothing():
    res = build(st.PointLM).fit()
    close(build(st.PointLM, start=res.spcov).fit().aic, res.aic, 1e-6)


@pytest.mark.parametrize("method", ["reml", "bayes"])
def test_an_offset_that_was_not_logged(method):
    with pytest.raises(st.SpregTidyError, match=r"write offset='log\(people\)'"):
        st.ArealGLM.from_formula("cases ~ x", DATA, offset="people").fit(method)


def test_expected_counts_as_an_offset():
    rng = np.random.default_rng(0)
    data = DATA.assign(expected=rng.uniform(1, 12, 60))
    data = data.assign(cases=rng.poisson(data["expected"]), e=np.log(data["expected"]) + 5)
    with pytest.warns(st.DataWarning, match=r"offset='log\(expected\)'"):
        st.ArealGLM.from_formula("cases ~ x + offset(expected)", data, cov="none").fit()
    close(st.ArealGLM.from_formula("cases ~ 1", data, cov="none", offset="e").fit().params, [-5], 0.03)


def test_messages_name_the_users_own_choices():
    with pytest.raises(st.SpregTidyError, match="cov='bym2' needs symmetric"):
        build(st.ArealLM, w=st.weights.KNN(3), cov="bym2")
    with pytest.raises(st.SpregTidyError, match=r"C\(year\)"):
        st.SAR.from_formula("y ~ x", years(), standardize=None, effects="twoways", dynamic=True, **PANEL)
    assert st.SAR.from_formula("y ~ x + C(year)", years(), standardize=None, **PANEL).fit().converged
    with pytest.raises(st.SpregTidyError, match="leave out tuning="):
        fitted("robust").profile_intervals()
    with pytest.raises(st.SpregTidyError, match="Panels have no Bayesian fit"):
        fitted("fixed panel").waic()


def test_a_value_where_a_switch_belongs():
    with pytest.warns(st.SpregTidyWarning, match="conf_int=0.9 was read as True.*level="):
        fitted("lag").tidy(conf_int=0.9)
    with pytest.warns(st.SpregTidyWarning, match="nugget=2.0 was read as True.*fixed="):
        build(st.ArealLM, nugget=2.0)
    with pytest.raises(st.SpregTidyError, match="several values"):
        fitted("lag").marginal_effect("x", at={"z": [0, 1]})
