import numpy as np
import pandas as pd
import pytest
from families import FAMILIES
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.model_selection import GroupKFold, RepeatedKFold
from support import cases, close, delaunay, inner_fit, need, reference_data, sac_data, specification

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
BOTH = [".fitted", ".se_fit"]


@pytest.mark.parametrize("case", cases("validation.json", lambda case: "fold" in case["input"]))
def test_georob(case):
    expected = need(case)["expected"]
    model = st.PointLM.from_formula(case["formula"], reference_data(case["data"]), **case["options"])
    cv = st.cross_validate(model, case["input"]["fold"])
    close(cv.predictions[[*BOTH, ".lgn_fitted"]].T, [expected[k] for k in ("pred", "se", "lgn_pred")])
    names, table = list(expected["st"]), cv.summary(se=True)
    close(table[names], [list(expected[k].values()) for k in ("st", "se_st")], 1e-7)
    close(table["crps"], [expected["crps"], expected["se_crps"]])
    plain = ["me", "mede", "rmse", "made", "qne"]  # the others divide by georob's unconditional error
    close(cv.summary(back_transform=True)[plain], [[expected["st_lgn"][name] for name in plain]], 1e-7)


@pytest.mark.parametrize("family", ["econometric", "points", "areas"])
@pytest.mark.slow
def test_leave_one_out_equals_removal(columbus, family):
    columbus.loc[[3, 9], "HOVAL"] = np.nan
    res = FAMILIES[family]("log(HOVAL) ~ INC", columbus)
    closed = st.cross_validate(res).predictions
    columns = [*BOTH, ".lgn_fitted", ".lgn_se"]
    for label in closed.index[::6]:
        holed = columbus.assign(HOVAL=columbus["HOVAL"].drop(label))
        removed = type(res.model).from_formula("log(HOVAL) ~ INC", holed, fixed=inner_fit(res).estimates.theta).fit()
        close(
            closed.loc[[label], columns], removed.augment(holed.loc[[label]], se_fit=True, back_transform=True)[columns]
        )
    for name in set(st.predictors.available(res)) - {"BPW", "BPN"}:  # with missing rows those two take O jointly
        by_folds = st.cross_validate(res, st.Buffered(0), name)
        close(by_folds.predictions[columns], res.cross_validate("loo", name).predictions[columns])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fold_does_not_see_its_responses(columbus, family):
    columbus["y"], labels = columbus["CRIME"].round(), np.arange(49) % 3
    before, after = (
        st.cross_validate(FAMILIES[family]("y ~ INC", data), labels).predictions[BOTH]
        for data in (columbus, columbus.assign(y=columbus["y"] + 40 * (labels == 0)))
    )
    close(after[labels == 0], before[labels == 0], 0)
    assert (after[labels != 0] != before[labels != 0]).all(axis=None)


@pytest.mark.slow
def test_seed_decides_and_workers_do_not(columbus):
    res = st.SAR.from_formula("CRIME ~ INC", columbus).fit()
    one = res.cross_validate(4, "KP2", seed=1).predictions
    pd.testing.assert_frame_equal(res.cross_validate(4, "KP2", seed=1, n_jobs=2).predictions, one, check_exact=True)
    assert not one[".fold"].equals(res.cross_validate(4, seed=2).predictions[".fold"])
    held = one[".fold"] == 0
    by_hand = st.SAR.from_formula("CRIME ~ INC", columbus.assign(CRIME=columbus["CRIME"].mask(held)))
    close(by_hand.augment(columbus[held], "KP2", se_fit=True)[BOTH], one.loc[held, BOTH])


def test_kinds_of_folds(baltimore):
    res = st.PointLM.from_formula("PRICE ~ SQFT", baltimore, fixed={"de": 200, "ie": 100, "range": 15}).fit()
    apart = cdist(*[baltimore.get_coordinates()] * 2)
    for blocks in (st.SpatialBlocks(4), st.SpatialBlocks(4, size=30)):
        fold = res.cross_validate(blocks).predictions[".fold"].to_numpy()
        assert len(set(fold)) == 4 and np.mean(fold[np.argsort(apart)[:, 1]] == fold) > 0.8
    far = st.PointLM.from_formula("PRICE ~ SQFT", baltimore[apart[0] > 20], fixed=res.spcov)
    close(res.cross_validate(st.Buffered(20)).predictions[".fitted"][:1], far.predict(baltimore[:1]))
    by_column = res.cross_validate("CITCOU").predictions
    close(res.cross_validate(GroupKFold(2), groups="CITCOU").predictions[BOTH], by_column[BOTH])
    close(res.cross_validate(baltimore["CITCOU"][::-1]).predictions[BOTH], by_column[BOTH])
    assert res.cross_validate(RepeatedKFold(n_splits=3, n_repeats=2, random_state=0)).summary()["n"].item() == 422
    for folds, message in ((1, "from 2"), ([0, 1], "2 labels"), ([0] * 211, "one fold"), (GroupKFold(2), "groups=")):
        with pytest.raises(st.SpregTidyError, match=message):
            res.cross_validate(folds)


def test_failed_fold_and_absent_level_are_reported(columbus):
    columbus["g"] = ["rare"] + ["a", "b"] * 24
    res = st.SEM.from_formula("CRIME ~ INC + g", columbus).fit()
    with pytest.warns(st.SpregTidyWarning, match=r"1 fold warned.*g\[T.rare\]"):
        assert res.cross_validate(5).predictions[".fitted"].notna().all()
    with pytest.warns(st.SpregTidyWarning, match="alone decides"):
        assert res.cross_validate().summary()["n"].item() == 48
    with pytest.warns(st.SpregTidyWarning, match="1 fold failed"):
        cv = res.cross_validate(["few"] * 3 + ["most"] * 46)
    assert cv.predictions[".fitted"].isna().sum() == 46 and cv.summary()["n"].item() == 3
    assert cv.problems.query("outcome == 'failed'")["fold"].tolist() == ["most"]


def test_pit_tells_the_true_model_from_a_wrong_one():
    rng = np.random.default_rng(0)
    links = delaunay(rng, 3000)[1]
    data = sac_data(rng, links, 0.7)

    def p_value(**options):
        out = st.cross_validate(st.SAR.from_formula("y ~ x1 + x2", data, links, **options)).predictions
        return stats.kstest(st.validate_predictions(out["y"], out[".fitted"], out[".se_fit"], "pit"), "uniform").pvalue

    assert p_value() > 0.05
    assert p_value(fixed={"rho": 0, "sigma2": 1}) < 1e-10


@pytest.mark.parametrize("folds", [5, "loo"])
def test_compare_pairs_the_folds(columbus, folds):
    lag, kriged = st.SAR.from_formula("CRIME ~ INC", columbus), st.PointLM.from_formula("CRIME ~ INC", columbus[::-1])
    table = st.compare({"lag": lag, "kriged": kriged}, ["BP", "KP2"], folds)
    assert len(table) == 3 and table["crps"].is_monotonic_increasing and table["crps_diff"][0] == 0
    first = lag.cross_validate(folds).predictions
    batch = np.arange(49) % 20 if folds == "loo" else first[".fold"]
    runs = {("lag", "BP"): first, ("lag", "KP2"): lag.cross_validate(folds, "KP2").predictions}
    runs["kriged", "BP"] = kriged.cross_validate(folds if folds == "loo" else batch).predictions[::-1]
    squares = [runs[row.model, row.predictor][".resid"] ** 2 for row in table.itertuples()]
    close(table["rmse"], [np.sqrt(square.mean()) for square in squares])
    by_fold = [np.sqrt(square.groupby(batch).mean()) for square in squares]
    close(table["rmse_diff_se"], [(values - by_fold[0]).sem() for values in by_fold])
    with pytest.raises(st.SpregTidyError, match="same rows"):
        st.compare([lag, st.SAR.from_formula("CRIME ~ INC", columbus[:40])])


@pytest.mark.parametrize("name", ["BP", "TC", "TS", "BPN"])
@pytest.mark.slow
def test_back_transform_is_unbiased_with_the_stated_error(columbus, name):
    columbus["z"] = np.exp(columbus["CRIME"] / 60)
    fixed = {"rho": 0.4, "lambda": 0.3, "sigma2": 0.1}
    options = {"back_transform": True, "parameter_uncertainty": False, "interval": "prediction"}
    res = st.SAC.from_formula("log(z) ~ INC", columbus.assign(z=columbus["z"][:44]), fixed=fixed).fit()
    out = res.augment(columbus[44:], name, **options)
    close(out[[".lgn_lower", ".lgn_upper"]], np.exp(out[[".lower", ".upper"]]))
    # The prediction is affine in y, so unit responses give it for any simulated ones.
    base, *units = (res.predict(columbus[44:], name, y_obs=pd.Series(y)) for y in np.eye(45, 44, -1))
    draws = res.simulate(200_000, seed=0).to_numpy()
    predicted = np.exp(base.to_numpy() + draws[:44].T @ (np.array(units) - base.to_numpy()))
    error = np.exp(draws[44:].T) - predicted * (out[".lgn_fitted"] / np.exp(out[".fitted"])).to_numpy()
    close(error.mean(axis=0) / error.std(axis=0), np.zeros(5), 0.01)
    # The error given the data is in proportion to the prediction. For TS, which is no conditional mean, only roughly.
    relative = error / (np.exp(draws[44:].T) - error)
    close(relative.std(axis=0) / (out[".lgn_se"] / out[".lgn_fitted"]), np.ones(5), 0.025 if name == "TS" else 0.015)
    close(
        res.augment(columbus[44:], **options | {"interval": "confidence"})[".lgn_fitted"],
        np.exp(draws[44:]).mean(1),
        0.005,
    )
    tens = st.SAC.from_formula(
        "log10(z) ~ INC", specification(res).table.data, fixed=fixed | {"sigma2": 0.1 / np.log(10) ** 2}
    )
    close(tens.augment(columbus[44:], name, **options).iloc[:, -4:], out.iloc[:, -4:])
