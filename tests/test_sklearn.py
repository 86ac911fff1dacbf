"""`SpatialRegressor`, and our folds as scikit-learn's splitters."""

import kinds
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from libpysal.graph import Graph
from scipy.spatial.distance import cdist
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import close

import spreg_tidy as st
from spreg_tidy.sklearn import SpatialRegressor

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")

DATA = kinds.areas()
X = DATA[["x", "z", "geometry"]]
Y = DATA["y"]
PLAIN = pd.DataFrame({"x": DATA["x"], "z": DATA["z"], "e": DATA.centroid.x, "n": DATA.centroid.y})


def checks_that_do_not_apply(estimator):
    reason = "its response equals a covariate, and a model with no error is refused"
    return {"check_regressors_no_decision_function": reason} if estimator.model is st.OLS else {}


@parametrize_with_checks(
    [SpatialRegressor(st.OLS), SpatialRegressor(st.PointLM, options={"coords": "x0"})],
    expected_failed_checks=checks_that_do_not_apply,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("model", [st.PointLM, st.SAR, st.ArealLM])
def test_predictions_are_those_of_the_model(model):
    regressor = SpatialRegressor(model).fit(X[:50], Y[:50])
    expected = model.from_formula("y ~ x + z", DATA[:50]).fit().augment(DATA[50:], se_fit=True)
    close(np.column_stack(regressor.predict(X[50:], return_std=True)), expected[[".fitted", ".se_fit"]])
    assert list(X) == ["x", "z", "geometry"]


def test_counts_are_predicted_as_counts_and_named_columns_are_no_covariates():
    options = {"offset": "log(people)", "cov": "icar"}
    columns = ["x", "people", "geometry"]
    regressor = SpatialRegressor(st.ArealGLM, options=options).fit(DATA[columns][:50], DATA["cases"][:50])
    res = st.ArealGLM.from_formula("cases ~ x", DATA[:50], **options).fit()
    close(regressor.predict(DATA[columns][50:]), res.predict(DATA[50:], scale="response"))


def test_a_pipeline_hands_on_the_geometry_and_an_array_its_coordinates():
    expected = SpatialRegressor(st.PointLM).fit(X[:50], Y[:50]).predict(X[50:])
    scaler = ColumnTransformer([("scaled", StandardScaler(), ["x", "z"])], remainder="passthrough")
    with_frames = make_pipeline(scaler.set_output(transform="pandas"), SpatialRegressor(st.PointLM))
    close(with_frames.fit(X[:50], Y[:50]).predict(X[50:]), expected, 1e-4)
    with_arrays = SpatialRegressor(st.PointLM, options={"coords": ["x2", "x3"]})
    close(with_arrays.fit(PLAIN.to_numpy()[:50], Y[:50]).predict(PLAIN.to_numpy()[50:]), expected, 1e-4)


@pytest.mark.parametrize(
    "folds", [st.SpatialBlocks(3), st.SpatialBlocks(4, 5000, seed=3), st.Buffered(3000, 4)], ids=str
)
def test_scikit_learn_gets_the_folds_of_cross_validate(folds):
    ours = st.OLS.from_formula("y ~ x + z", DATA).cross_validate(folds).predictions[".fitted"]
    close(cross_val_predict(SpatialRegressor(st.OLS), X, Y, cv=folds), ours)
    assert len(cross_val_score(SpatialRegressor(st.OLS), X, Y, cv=folds)) == folds.get_n_splits(X)


def test_a_buffer_keeps_its_distance_around_any_folds():
    points = PLAIN[["e", "n"]].to_numpy()
    for x, folds, groups in [
        (points, st.Buffered(2500), None),
        (PLAIN, st.Buffered(2500, GroupKFold(3), coords=["e", "n"]), DATA["group"]),
        (PLAIN.to_numpy(), st.Buffered(2500, st.SpatialBlocks(3, coords=[2, 3])), None),
    ]:
        for train, test in folds.split(x, Y, groups):
            assert train.tolist() == np.flatnonzero(cdist(points, points[test]).min(axis=1) > 2500).tolist()
    with pytest.raises(st.InputError, match="coords="):
        st.SpatialBlocks().split(PLAIN)


def test_a_search_sets_options_and_a_learner_s_parameters():
    options = {"coords": ["e", "n"], "learner": Ridge()}
    grid = {"options__cov": ["none", "exponential"], "options__learner__alpha": [1e-3], "formula": ["z", "x + z"]}
    search = GridSearchCV(
        SpatialRegressor(st.PointLM, options=options), grid, cv=KFold(5, shuffle=True, random_state=0)
    ).fit(PLAIN, Y)
    assert search.best_params_["formula"] == "x + z" and search.best_params_["options__cov"] == "exponential"
    assert search.best_estimator_.results_.learners[0].alpha == 1e-3
    assert options["learner"].alpha == 1 and "cov" not in options


def test_ready_made_weights_follow_labels_and_an_arrow_table_keeps_its_geometry():
    regressor = SpatialRegressor(st.SAR, "x + z", {"w": Graph.build_contiguity(DATA, rook=False)})
    expected = st.SAR.from_formula("y ~ x + z", DATA[10:]).fit().predict(DATA[:10])
    close(regressor.fit(PLAIN[10:], Y[10:]).predict(PLAIN[:10]), expected, 1e-6)
    with pytest.raises(st.InputError, match="pandas frame"):
        regressor.fit(PLAIN.to_numpy()[10:], Y[10:])
    from_arrow = SpatialRegressor(st.SAR, options={"w": st.weights.Queen()}).fit(pa.table(X[10:].to_arrow()), Y[10:])
    close(from_arrow.predict(pa.table(X[:10].to_arrow())), expected, 1e-6)
