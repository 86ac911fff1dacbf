"""One small fit of each kind. `python tests/saved_cases.py` adds their files for a new format version.

Files that are already in tests/saved are never written again: they are the format's test.
"""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy import stats

import spreg_tidy as st
from spreg_tidy.storage.archive import VERSION

FOLDER = Path(__file__).parent / "saved"


def cells():
    rng = np.random.default_rng(0)
    shapes = [shapely.box(i, j, i + 1, j + 1) for j in range(6) for i in range(6)]
    data = geopandas.GeoDataFrame({"x": rng.normal(size=36), "g": list("abc") * 12}, geometry=shapes, crs=32617)
    data["y"] = data["x"] + np.sin(data.centroid.x) + data.centroid.y / 2 + 0.5 * rng.normal(size=36)
    return data.assign(n=50, count=rng.poisson(np.exp(1 + data["y"] / 2))).rename(index="cell {}".format)


def panel():
    return pd.concat(
        [
            cells()
            .reset_index(names="id")
            .assign(t=t, y=lambda d, t=t: d["y"] + np.cos(t * d.index), x=lambda d, t=t: d["x"] + np.sin(t + d.index))
            for t in range(4)
        ],
        ignore_index=True,
    )


def new_rows(name):
    return panel()[108:] if name == "panel" else cells()[32:]


FORMULA, DATA = "y ~ center(x) + C(g)", cells()[:32]
CASES = {
    "econometric": lambda: st.GNS.from_formula(FORMULA, DATA, "rook", w_error=st.weights.KNN(3), durbin=["x"]).fit(),
    "gmm": lambda: st.SAR.from_formula("y ~ x", DATA).fit("gmm", cov_type="robust", instruments="np.exp(x)"),
    "bayes": lambda: st.SEM.from_formula("y ~ x", DATA).fit(
        "bayes", draws=40, seed=0, priors={"lambda": stats.beta(2, b=2)}
    ),
    "panel": lambda: st.SAR.from_formula("y ~ x", panel()[:108], entity="id", time="t", effects="random").fit(),
    "points": lambda: st.PointLM.from_formula(
        "y ~ cr(x, df=3) - 1", DATA, "gaussian", random="g", offset="x / 2"
    ).fit(),
    "vecchia": lambda: st.PointLM.from_formula("y ~ x", DATA, anisotropy=True).fit(approximation=st.Vecchia(8)),
    "local": lambda: st.PointLM.from_formula("y ~ x", DATA).fit(approximation=st.LocalIndex(np.arange(32) // 16)),
    "robust": lambda: st.PointLM.from_formula("y ~ x", DATA, fixed={"range": 2}).fit(tuning=1.5),
    "areas": lambda: st.ArealLM.from_formula(FORMULA, DATA, st.weights.DistanceBand(1.5), nugget=True).fit(),
    "areal-counts": lambda: st.ArealGLM.from_formula("count ~ x", DATA, cov="bym2", family="binomial", trials=80).fit(),
    "point-counts": lambda: st.PointGLM.from_formula("count ~ x", DATA, family="nbinomial", offset="log(n)").fit(),
}


def answers(res, name):
    out = res.augment(new_rows(name), se_fit=True)
    return [*res.params, *res.bse, *out[".fitted"], *out[".se_fit"]]


if __name__ == "__main__":
    for name, build in CASES.items():
        if not (path := FOLDER / f"v{VERSION}-{name}.spreg").exists():
            res = build()
            res.save(path)
            path.with_suffix(".json").write_text(json.dumps(answers(res, name)) + "\n")
