"""Reordering rows, relabelling ids, changing units and reprojecting change no result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs
from support import close

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
SIDS = st.datasets.load("sids").to_crs(32119)
RATE, COUNT, EXPOSURE = "SIDR79 ~ NWR79", "SID79 ~ NWR79", {"offset": "log(BIR79)"}
FITS = {
    "ml": lambda data: st.GNS.from_formula(RATE, data, st.weights.KNN(4)).fit(),
    "gmm": lambda data: st.SDEM.from_formula(RATE, data, "rook").fit("gmm"),
    "points": lambda data: st.PointLM.from_formula(RATE, data).fit(),
    "vecchia": lambda data: st.PointLM.from_formula(RATE, data).fit(approximation=st.Vecchia(10)),
    "robust": lambda data: st.PointLM.from_formula(RATE, data).fit(tuning=2),
    "areas": lambda data: st.ArealLM.from_formula(RATE, data).fit(),
    "areal counts": lambda data: st.ArealGLM.from_formula(COUNT, data, cov="icar", **EXPOSURE).fit(),
    "point counts": lambda data: st.PointGLM.from_formula(COUNT, data, fixed={"ie": 0.01}, **EXPOSURE).fit(),
}


@pytest.mark.parametrize("family", FITS)
def test_nothing_changes(family):
    new = np.arange(100) % 12 == 5
    res = FITS[family](SIDS[~new])
    assert res.converged
    expected = res.augment(SIDS, se_fit=True)[[".fitted", ".se_fit"]]

    @settings(max_examples=3)
    @given(
        hs.integers(0, 10**6),
        hs.sampled_from([1e-6, 1e6]),
        hs.sampled_from([1e-3, 3.28]),
        hs.sampled_from([4267, 32617]),
    )
    def check(seed, covariate, length, crs):
        rng = np.random.default_rng(seed)
        order = rng.permutation(100)
        data = SIDS.assign(NWR79=SIDS["NWR79"] * covariate).set_axis([f"id {k}" for k in rng.permutation(100)])
        scaled = data.set_geometry(data.scale(length, length, origin=(0, 0))).iloc[order]
        other = FITS[family](scaled[~new[order]])
        close(other.tvalues, res.tvalues, 1e-4)
        close(other.augment(scaled, se_fit=True)[list(expected)], expected.iloc[order], 1e-4)
        close(res.augment(SIDS.to_crs(crs), se_fit=True)[list(expected)], expected, 1e-7)

    check()
