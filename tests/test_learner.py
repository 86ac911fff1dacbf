"""`learner=`: its numbers by hand, that nothing leaks, and that its intervals cover."""

import pickle

import kinds
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from spreg_tidy.widgets import explore
from support import close, inner_fit, page_of

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")

# Each model, with parameters at which to hold it.
MODELS = {
    st.PointLM: {"de": 0.8, "range": 4000, "ie": 0.4},
    st.ArealLM: {"de": 2.0, "range": 0.8},
    st.SAR: {"rho": 0.4, "sigma2": 0.7},
    st.SDEM: {"lambda": 0.4, "sigma2": 0.7},
    st.OLS: {"sigma2": 1.0},
}
OLD = kinds.areas()[~kinds.IS_NEW]
NEW = kinds.areas()[kinds.IS_NEW]


def learned(model, data=OLD, learner=None, **options):
    learner = KNeighborsRegressor(4) if learner is None else learner
    return model.from_formula("y ~ x + z", data, learner=learner, **options).fit()


@pytest.mark.parametrize("model", MODELS)
def test_it_is_the_model_on_predictions_from_other_folds(model):
    res = learned(model)
    folds = inner_fit(res).table.learned.folds
    features = OLD[["x", "z"]].to_numpy()
    copies = [KNeighborsRegressor(4).fit(features[folds != k], OLD["y"][folds != k]) for k in range(5)]
    old = OLD.assign(learner=[copies[k].predict(row[None])[0] for k, row in zip(folds, features, strict=True)])
    new = NEW.assign(learner=np.mean([copy.predict(NEW[["x", "z"]].to_numpy()) for copy in copies], axis=0))
    expected = model.from_formula("y ~ learner", old).fit()
    assert np.bincount(folds).tolist() == [11] * 5
    assert list(res.params.index) == list(expected.params.index)
    close(res.params, expected.params, 1e-5)
    columns = [".fitted", ".lower", ".upper"]
    close(res.augment(NEW, interval="prediction")[columns], expected.augment(new, interval="prediction")[columns], 1e-5)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("folds", ["loo", 3])
def test_no_response_reaches_its_own_prediction(model, folds):
    """With the covariance held, a wild response may move every prediction but its own."""
    wild = OLD.assign(y=OLD["y"] + 100 * (np.arange(len(OLD)) == 7))
    before, after = (
        learned(model, data, fixed=MODELS[model]).cross_validate(folds).predictions[".fitted"] for data in (OLD, wild)
    )
    close(after.iloc[7], before.iloc[7], 1e-7)
    assert np.abs(after - before).max() > 0.5


def test_a_fold_is_a_fresh_fit_without_its_responses():
    is_tested = np.arange(len(OLD)) % 4 == 0
    held_out = learned(st.SAR).cross_validate(is_tested).predictions[".fitted"]
    fresh = learned(st.SAR, OLD.assign(y=OLD["y"].mask(is_tested)))
    close(held_out[is_tested], fresh.predict()[is_tested], 1e-6)


@pytest.mark.parametrize("model", [st.SAR, st.PointLM])
def test_units_keep_their_copy_under_any_label_order_or_change(model):
    res = learned(model, learner=DecisionTreeRegressor(max_depth=3))
    shuffled = OLD.sample(frac=1, random_state=0)
    close(res.predict(shuffled.reset_index(drop=True).to_crs(4326)), res.predict()[shuffled.index], 1e-5)
    close(learned(model, shuffled, DecisionTreeRegressor(max_depth=3)).predict(NEW), res.predict(NEW), 1e-4)
    with pytest.warns(st.SpregTidyWarning, match="take the learner as known"):
        change = res.scenario(OLD[:1].assign(x=5.0))
    assert change[".direct"].iloc[0] > 0 and not change[".direct"].iloc[1:].any()


def test_repeated_visits_share_a_fold():
    points = OLD.set_geometry(OLD.centroid)
    twice = pd.concat([points, points.assign(y=points["y"] + 0.01)], ignore_index=True)
    res = learned(st.PointLM, twice, KNeighborsRegressor(1))
    assert np.std(res.predict(predictor="X") - twice["y"]) > 0.5  # the other visit would have told it to 0.01


def villages(seed, spread):
    """Six households in each of 65 villages, with covariates of the village. The last 25 villages are new."""
    rng = np.random.default_rng(seed)
    village = np.arange(390) // 6
    data = pd.DataFrame(rng.normal(size=(65, 2))[village], columns=["a", "b"]).assign(village=village)
    data[["east", "north"]] = rng.uniform(0, 1000, (65, 2))[village] + spread * rng.normal(size=(390, 2))
    return data.assign(y=data["a"] + rng.normal(size=65)[village] + 0.3 * rng.normal(size=390))


@pytest.mark.parametrize(
    ("spread", "more", "groups"),
    [(500, " + (1 | village)", None), (0.01, "", None), (5, "", None), (500, "", "village")],
    ids=["a random effect", "sites that all but coincide", "covariates of clusters", "named"],
)
def test_intervals_cover_in_new_villages(spread, more, groups):
    covered = []
    for seed in range(5):
        data = villages(seed, spread)
        options = {"coords": ["east", "north"], "learner": st.CrossFit(DecisionTreeRegressor(), groups=groups)}
        res = st.PointLM.from_formula("y ~ a + b" + more, data[:240], "none", **options).fit()
        assert (pd.Series(inner_fit(res).table.learned.folds).groupby(data["village"][:240]).nunique() == 1).all()
        out = res.augment(data[240:], interval="prediction")
        covered.append(out["y"].between(out[".lower"], out[".upper"]).mean())
    assert np.mean(covered) > 0.9


def test_a_new_row_of_a_known_group_gets_that_group_s_copy_and_few_groups_get_a_warning():
    data = villages(0, 500)
    options = {"coords": ["east", "north"], "learner": DecisionTreeRegressor()}
    res = st.PointLM.from_formula("y ~ a + b + (1 | village)", data[1:], "none", **options).fit()
    close(res.predict(data[:1], "X"), res.predict(predictor="X")[:1])
    with pytest.warns(st.DataWarning, match="groups='village'"):
        st.PointLM.from_formula("y ~ a + b + (1 | village)", data[:36], "none", **options)


def test_offsets_weights_factors_and_pipelines():
    pipeline = make_pipeline(StandardScaler(), LinearRegression())
    res = st.OLS.from_formula(
        "y ~ x + group", OLD, offset="z", case_weights="precision", learner=st.CrossFit(pipeline, 3)
    ).fit()
    assert res.learner_columns == [f"group[T.{level}]" for level in "bcdef"] + ["x"]
    kept = OLD[inner_fit(res).table.learned.folds != 0]
    expected = st.OLS.from_formula("y ~ x + group", kept, offset="z", case_weights="precision").fit()
    close(res.learners[0][-1].coef_[-1] / res.learners[0][0].scale_[-1], expected.params["x"])
    assert not hasattr(pipeline[-1], "coef_")


def test_it_is_repeatable_pickles_and_says_why_it_cannot_be_saved(tmp_path):
    forest = RandomForestRegressor(5)
    res = learned(st.PointLM, learner=forest)
    assert forest.random_state is None
    close(learned(st.PointLM, learner=forest).predict(NEW), res.predict(NEW), 1e-12)
    assert not np.allclose(learned(st.PointLM, learner=st.CrossFit(forest, seed=1)).predict(NEW), res.predict(NEW))
    close(pickle.loads(pickle.dumps(res)).predict(NEW), res.predict(NEW), 1e-12)
    with pytest.raises(st.InputError, match="pickle"):
        res.save(tmp_path / "fit.spreg")
    assert not list(tmp_path.iterdir())


def test_the_other_verbs():
    res = learned(st.SAR)
    assert "KNeighborsRegressor" in str(res.summary()) and "impacts()" not in res._repr_html_()
    assert res.anova()["term"].tolist() == ["Intercept", "learner", "rho"]
    assert "learner" in st.summaries(learned=res, linear=kinds.fitted("lag")).as_text()
    close(res.aggregate(NEW, how="sum")[".fitted"], [res.predict(NEW).sum()])
    assert res.marginal_effect("x", [-1.5, 1.5])[".fitted"].diff().iloc[1] > 1
    close(np.mean(page_of(explore(res, layer="residual", show_scores=False)).panes[0].values ** 2), res.loocv())
    with pytest.raises(st.InputError, match="no one slope"):
        res.impacts()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: learned(st.OLS, learner=LinearRegression), "an instance"),
        (lambda: learned(st.OLS, learner=LogisticRegression()), "predicts classes"),
        (lambda: learned(st.OLS, learner="forest"), "lacks fit"),
        (lambda: learned(st.OLS, learner=KNeighborsRegressor(-1)), "cannot be fitted"),
        (lambda: learned(st.OLS, OLD[:8]), "too few"),
        (lambda: learned(st.SAR, kinds.years(), **kinds.PANEL), "not for panels"),
        (lambda: learned(st.PointGLM), "Gaussian models"),
        (lambda: learned(st.PointLM, cov=st.covariances.Spatial(by="x")), "slope that varies"),
        (lambda: st.OLS.from_formula("y ~ 1", OLD, learner=LinearRegression()), "needs covariates"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(st.SpregTidyError, match=words):
        build()


def test_a_learner_without_skill_gets_a_warning():
    with pytest.warns(st.DataWarning, match="no better than their mean"):
        learned(st.OLS, learner=DummyRegressor())


@pytest.mark.slow
def test_intervals_cover_even_if_the_learner_memorises_its_rows():
    """A full-grown tree fits its own rows exactly, so errors that were not cross-fitted would be zero."""
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(20):
        data = pd.DataFrame(rng.random((400, 4)), columns=["east", "north", "a", "b"])
        sites = data[["east", "north"]].to_numpy()
        field = np.linalg.cholesky(0.5 * np.exp(-cdist(sites, sites) / 0.2) + 0.1 * np.eye(400)) @ rng.normal(size=400)
        data["y"] = 3 * np.sin(6 * data["a"]) * data["b"] + field
        options = {"coords": ["east", "north"], "learner": DecisionTreeRegressor()}
        out = st.PointLM.from_formula("y ~ a + b", data[:200], **options).augment(data[200:], interval="prediction")
        covered.append(out["y"].between(out[".lower"], out[".upper"]).mean())
    assert 0.935 < np.mean(covered) < 0.985
