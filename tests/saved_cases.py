"""One small fit of each kind. `python tests/saved_cases.py` adds their files for a new format version.

Files that are already in tests/saved are never written again: they are the format's test.
"""

import datetime
import decimal
import json
from pathlib import Path

import dateutil.tz
import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from scipy import stats

import spreg_tidy as st
from spreg_tidy.covariances import Spatial, Temporal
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


def gapped():
    """The cells, with a gap of a micrometre to the west of each."""
    bounds = cells().bounds
    return cells().set_geometry(shapely.box(bounds["minx"] + 1e-6, bounds["miny"], bounds["maxx"], bounds["maxy"]))


def numbered():
    """The cells under the labels 0, 1, 2 and so on, with more kinds of column."""
    k = np.arange(36)
    return cells().reset_index(drop=True).assign(k=k % 5, big=3_000_000 + 1000 * k, a=k % 2 == 0, b=k % 3 == 0)


def far_points():
    """Points 0.3 apart and far from the origin, so that rounding disturbs equal distances."""
    k = np.arange(36)
    return cells().set_geometry(shapely.points(500_000.1 + 0.3 * (k % 6), 5_400_000.1 + 0.3 * (k // 6)))


def queen_matrix(data):
    shapes = data.geometry.to_numpy()
    touching = shapely.intersects(shapes[:, None].copy(), shapes.copy())
    return pd.DataFrame(touching - np.eye(len(data)), data.index, data.index)


def edges():
    links = queen_matrix(cells()).stack()
    return links[links > 0].rename_axis(["focal", "neighbor"]).reset_index(name="weight")


def odd_columns():
    """The cells, with columns whose types have no name that pandas can read back."""
    k = np.arange(36)
    days = pd.date_range("2020-06-01", periods=36)

    def arrow(values, kind):
        return pd.array(values, dtype=pd.ArrowDtype(kind))

    return cells().assign(
        london=days.tz_localize(dateutil.tz.gettz("Europe/London")),
        utc=days.tz_localize(dateutil.tz.tzutc()),
        shifted=days.tz_localize(dateutil.tz.tzoffset("BRT", -10800)),
        summer=days.tz_localize(datetime.timezone(datetime.timedelta(hours=2), "CEST")),
        price=arrow([decimal.Decimal(int(v * v)) / 4 for v in k], pa.decimal128(10, 2)),
        visits=arrow([[v, v + 1] for v in k], pa.list_(pa.int64())),
        label=arrow(list("uv") * 18, pa.dictionary(pa.int32(), pa.string())),
        record=arrow([{"a": v} for v in k], pa.struct([("a", pa.int64())])),
        rare=pd.arrays.SparseArray(1.5 * (k % 5 == 0), fill_value=0.0),
    )


def dated():
    """The cells, with a column of Python's own datetimes."""
    days = [datetime.datetime(2020, 1, 1 + k % 2) for k in range(36)]
    return cells().assign(day=pd.Series(days, cells().index, object))


def suppressed():
    return cells()[::-1].assign(count=lambda data: data["count"].where(data["count"] > 8))


def instrumented():
    power = 2  # noqa: F841
    return st.SAR.from_formula("y ~ x", DATA).fit("gmm", instruments="I(x**power)")


def on_first_rows(model, formula, data, *arguments, **options):
    return model.from_formula(formula, data[:32], *arguments, **options).fit()


NESTED = Spatial("matern", anisotropy=True) + Spatial("gaussian", by="x", name="slope")
KEYS = {"entity": "id", "time": "t"}
RANGES = {"c1.range": 3, "c1.extra": 1.5, "c1.rotate": 1, "c1.scale": 0.5, "slope.de": 0.1, "slope.range": 4}

# Input that format 1 reads in one way and later formats in another, or lacks: the new rows, and the fit.
READINGS = {
    "gaps-queen": (gapped, lambda: on_first_rows(st.SAR, "y ~ x", gapped(), "queen")),
    "gaps-rook": (gapped, lambda: on_first_rows(st.ArealLM, "y ~ x", gapped(), "rook")),
    "gaps-graph": (gapped, lambda: on_first_rows(st.SAR, "y ~ x", gapped(), queen_matrix(gapped()[:32]))),
    "gaps-default": (gapped, lambda: on_first_rows(st.OLS, "y ~ x", gapped())),
    "far-band": (far_points, lambda: on_first_rows(st.SAR, "y ~ x", far_points(), st.weights.DistanceBand(0.3))),
    "far-nearest": (far_points, lambda: on_first_rows(st.SAR, "y ~ x", far_points(), st.weights.KNN(3))),
    "shifted-ids": (
        lambda: numbered().set_axis(range(1, 37)),
        lambda: on_first_rows(st.SAR, "y ~ x", numbered()[1:], queen_matrix(numbered().set_axis(range(1, 37)))),
    ),
    "bitwise-or": (numbered, lambda: on_first_rows(st.PointLM, "y ~ x + (1 | k)", numbered())),
    "overflow": (numbered, lambda: on_first_rows(st.SEM, "y ~ x + I(big.pow(3))", numbered())),
    "sum-of-booleans": (numbered, lambda: on_first_rows(st.SEM, "y ~ x + I(a + b)", numbered())),
    "dropped-power": (numbered, lambda: on_first_rows(st.SEM, "y ~ I(k + 5e5) + I((k + 5e5) ** 2)", numbered())),
    "started-angle": (cells, lambda: on_first_rows(st.PointLM, "y ~ x", cells(), start={"rotate": 1.0})),
    "durbin-panel": (
        panel,
        lambda: st.SDM.from_formula("y ~ x", panel()[:108], entity="id", time="t", effects="individual").fit(),
    ),
    "small-sample": (cells, lambda: st.PointLM.from_formula("y ~ x", DATA, fixed={"range": 2}).fit(small_sample=True)),
    "odd-columns": (odd_columns, lambda: on_first_rows(st.SAR, "y ~ x + price + label + rare", odd_columns())),
    "dated-levels": (dated, lambda: on_first_rows(st.SEM, "y ~ x + C(day)", dated())),
    "instrument-constant": (cells, instrumented),
    "array-offset": (cells, lambda: on_first_rows(st.PointLM, "y ~ 1", cells(), offset=DATA["x"].to_numpy())),
    "nested-slope": (cells, lambda: on_first_rows(st.PointLM, "y ~ x", cells(), NESTED, fixed=RANGES)),
    "space-time": (
        dated,
        lambda: st.PointLM.from_formula("y ~ x", dated()[:32], Spatial() * Temporal("day")).fit(
            approximation=st.Vecchia(8)
        ),
    ),
    "vecchia-counts": (
        cells,
        lambda: st.PointGLM.from_formula("count ~ x", DATA, cov=NESTED, fixed=RANGES).fit(approximation=st.Vecchia(8)),
    ),
    "latent-vecchia": (
        cells,
        lambda: st.PointGLM.from_formula("count ~ x", DATA, random="g", fixed={"ie": 0.1}).fit(
            approximation=st.Vecchia(5)
        ),
    ),
    "vecchia-effects": (
        cells,
        lambda: st.PointLM.from_formula("y ~ x", DATA, random="g").fit(approximation=st.Vecchia(5)),
    ),
    "inverse-distance": (cells, lambda: st.SAR.from_formula("y ~ x", DATA, st.weights.InverseDistance(2, 3.5)).fit()),
    "count-posterior": (
        cells,
        lambda: st.ArealGLM.from_formula("count ~ x", DATA).fit("bayes", draws=40, chains=2, seed=0),
    ),
    "weights-offset": (numbered, lambda: on_first_rows(st.SAC, "y ~ x", numbered(), case_weights="k + 1", offset="a")),
    "weighted-panel": (
        panel,
        lambda: st.SEM.from_formula("y ~ x", panel()[:108], entity="id", time="t", case_weights="count + 1").fit(),
    ),
    "unbalanced-panel": (panel, lambda: st.SAC.from_formula("y ~ x", panel()[:108].drop([3, 50]), **KEYS).fit()),
    "moments-panel": (
        panel,
        lambda: st.SAR.from_formula("y ~ x", panel()[:108], **KEYS).fit("gmm", cov_type="cluster"),
    ),
    "dynamic-panel": (panel, lambda: st.SAR.from_formula("y ~ x", panel()[:108], dynamic=True, **KEYS).fit()),
    "clustered": (cells, lambda: st.SEM.from_formula("y ~ x", DATA).fit(cov_type="cluster", groups=np.arange(32) // 2)),
    "spatial-hac": (cells, lambda: st.SLX.from_formula("y ~ x", DATA).fit(cov_type="hac", bandwidth=st.weights.KNN(4))),
    "survey-points": (
        numbered,
        lambda: on_first_rows(st.PointLM, "y ~ x", numbered(), case_weights="k + 1", known_variance=np.full(32, 0.05)),
    ),
    "weighted-areas": (
        numbered,
        lambda: on_first_rows(st.ArealLM, "y ~ x", numbered(), cov="leroux", case_weights="k + 1", fixed={"ie": 0.2}),
    ),
    "gamma": (cells, lambda: on_first_rows(st.PointGLM, "exp(y) ~ x", cells(), family="gamma")),
    "inverse-gaussian": (cells, lambda: on_first_rows(st.ArealGLM, "exp(y) ~ x", cells(), family="inverse_gaussian")),
    "beta": (cells, lambda: on_first_rows(st.ArealGLM, "I((count + 1) / 50) ~ x", cells(), family="beta")),
    "tweedie": (cells, lambda: on_first_rows(st.ArealGLM, "I(count * exp(x)) ~ x", cells(), family="tweedie")),
    "censored": (suppressed, lambda: st.ArealGLM.from_formula("count ~ x", suppressed()[-32:], censored=8).fit()),
    "edges": (cells, lambda: st.SAR.from_formula("y ~ x", DATA, edges()).fit()),
    "diagonal": (cells, lambda: st.SEM.from_formula("y ~ x", DATA, queen_matrix(cells()) + np.eye(36)).fit()),
    "arrow-table": (numbered, lambda: st.SAR.from_formula("y ~ x", pa.table(numbered()[:32].to_arrow())).fit()),
    "periods": (
        panel,
        lambda: st.ArealGLM.from_formula("count ~ x", panel()[:108].set_index(["id", "t"]), area="id", time="t").fit(),
    ),
}


def answers(res, name):
    new = READINGS[name][0]()[-4:] if name in READINGS else new_rows(name)
    if name.endswith("-panel"):
        new = new_rows("panel")
    out = res.augment(new, se_fit=True)
    found = [*res.params, *res.bse, *out[".fitted"], *out[".se_fit"]]
    if name == "gaps-default":
        found += list(res.specification_tests().set_index("test")["statistic"][["lm_lag", "lm_error"]])
    return found


if __name__ == "__main__":
    for name, build in (CASES | {name: case[1] for name, case in READINGS.items()}).items():
        # Today's reading of that power keeps a column that has only five digits, which differ between processors.
        if name != "dropped-power" and not (path := FOLDER / f"v{VERSION}-{name}.spreg").exists():
            res = build()
            res.save(path)
            path.with_suffix(".json").write_text(json.dumps(answers(res, name)) + "\n")
