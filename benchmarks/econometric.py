"""The econometric models beside R's spatialreg and PySAL's spreg."""

import contextlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import scipy.sparse as sp
from common import DATA, FORMULA, autoregressive_data, graph, isolated, main, report, timed

import spreg_tidy as st

TRUTH = {"SAR": (0.5, 0.0), "SEM": (0.0, 0.5), "SAC": (0.5, 0.3)}


def spatialreg(data, links, job, method="Matrix", repeats=3):
    """Seconds and a second number from spatialreg.R, or NaN where R is absent."""
    if not shutil.which("Rscript"):
        print("Rscript is not installed (Debian: r-cran-spatialreg), so its columns are empty.")
        return np.nan, np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        pairs = links.tocoo()
        table = pd.DataFrame({"i": pairs.row + 1, "j": pairs.col + 1, "weight": pairs.data})
        table.sort_values(["i", "j"]).to_csv(Path(folder, "links.csv"), index=False)
        command = [
            "Rscript",
            Path(__file__).with_suffix(".R").with_stem("spatialreg"),
            folder,
            job,
            method,
            str(repeats),
        ]
        return tuple(
            map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()[-2:])
        )


def as_graph(links):
    from libpysal.graph import Graph

    return Graph.from_sparse(links)


def house():
    frame, pairs = pd.read_csv(DATA / "house.csv.gz", index_col="id"), pd.read_csv(DATA / "house_links.csv.gz")
    place = tuple(frame.index.get_indexer(pairs[end]) for end in ("focal", "neighbor"))
    formula = "np.log(price) ~ age + I(age**2) + np.log(lotsize) + rooms + np.log(TLA) + beds + C(syear)"
    y, x = (np.asarray(part) for part in patsy.dmatrices(formula, frame))
    return pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y), sp.csr_array((np.ones(len(pairs)), place))


def spreg_seconds(data, w, model):
    import spreg

    fitter = {"SAR": spreg.ML_Lag, "SEM": spreg.ML_Error}[model]
    y, x, w = data[["y"]].to_numpy(), data.drop(columns="y").to_numpy(), w.transform("r").to_W()
    with contextlib.redirect_stdout(io.StringIO()):
        return timed(lambda: fitter(y, x, w, method="LU"), 1)[0]


def fits():
    jobs = [(model, "delaunay", n) for n in (2_500, 25_000) for model in TRUTH] + [("SAR", "delaunay", 250_000)]
    jobs += [(model, "nearest", 25_000) for model in ("SAR", "SEM")] + [("SAR", "house", 25_357)] * DATA.exists()
    rows = []
    for model, kind, n in jobs:
        if kind == "house":
            data, links = house()
        else:
            links = graph(n, kind)
            data = autoregressive_data(links, *TRUTH[model])
        w, formula = as_graph(links), "y ~ " + " + ".join(data.columns[:-1])
        cls = getattr(st, model)
        ours, res = timed(lambda cls=cls, f=formula, data=data, w=w: cls.from_formula(f, data, w).fit(), 5)
        method = "LU" if kind == "nearest" else "Matrix"  # Matrix needs symmetric links
        theirs, llf = spatialreg(data, links, model, method, 1 if n > 100_000 or model == "SAC" else 3)
        rows.append(
            {"model": model, "graph": kind, "n": n, "ours (s)": ours, "spatialreg (s)": theirs, "ratio": theirs / ours}
            | {"llf - theirs": res.llf - llf}
            # spreg's standard errors need dense n × n inverses, so it runs only at the smallest size.
            | ({"spreg (s)": spreg_seconds(data, w, model)} if n < 5000 and model != "SAC" else {})
        )
    report("Fits, to standard errors", rows)


def moments():
    import spreg

    links = graph(250_000)
    data, w, rows = autoregressive_data(links, 0.5, 0.3), as_graph(links), []
    y, x, old = data[["y"]].to_numpy(), data.drop(columns="y").to_numpy(), w.transform("r").to_W()
    for cls, cov_type, peer, options in (
        # Our fit always includes the Anselin–Kelejian test, which is spreg's spat_diag.
        (st.SAR, None, spreg.GM_Lag, {"w_lags": 2, "spat_diag": True, "spat_impacts": None}),
        (st.SAR, None, spreg.GM_Lag, {"w_lags": 2, "spat_diag": False, "spat_impacts": None}),
        (st.SEM, None, spreg.GM_Error_Hom, {}),
        (st.SAC, None, spreg.GM_Combo_Hom, {"w_lags": 2}),
        (st.SAC, "robust", spreg.GM_Combo_Het, {"w_lags": 2}),
    ):
        ours = timed(lambda cls=cls, c=cov_type: cls.from_formula(FORMULA, data, w).fit("gmm", cov_type=c))[0]
        with contextlib.redirect_stdout(io.StringIO()):
            theirs = timed(lambda peer=peer, options=options: peer(y, x, w=old, **options))[0]
        name = peer.__name__ + (" without its test" if options.get("spat_diag") is False else "")
        rows.append({"peer": name, "ours (s)": ours, "spreg (s)": theirs, "ratio": theirs / ours})
    report("Moment estimators at 250,000 units", rows)


def panels():
    links, rows = graph(2000), []
    for periods in (10, 100):
        data = pd.concat([autoregressive_data(links, seed=t).assign(t=t).reset_index() for t in range(periods)])
        for effects in ("individual", "random"):
            options = {"entity": "index", "time": "t", "effects": effects}
            seconds = timed(lambda d=data, o=options: st.SAR.from_formula(FORMULA, d, links, **o).fit())[0]
            rows.append({"periods": periods, "effects": effects, "fit (s)": seconds})
    report("SAR panels of 2,000 entities", rows)


def single_rows():
    links = graph(1700)
    data, rows = autoregressive_data(links), []
    w = as_graph(links)
    for name in ("KP2", "KP3"):
        theirs = spatialreg(data[:1601], links[:1601][:, :1601], name)[0]
        for size in (1, 100):
            times = []
            for _ in range(5):  # fresh results, so that nothing is cached
                res = st.SAR.from_formula(FORMULA, data[:1600], w).fit()
                times.append(
                    timed(lambda res=res, name=name, size=size: res.predict(data[1600 : 1600 + size], name), 1)[0]
                )
            ours = np.median(times) / size
            rows.append({"predictor": name, "rows": size, "ours (ms a row)": 1e3 * ours})
            rows[-1] |= {"spatialreg (ms a row)": 1e3 * theirs, "ratio": theirs / ours}
    report("New rows beside 1,600 fitted units", rows)


def predictions():
    links = graph(25_000)
    data, w = autoregressive_data(links), as_graph(links)
    unit = spatialreg(data, links, "SAR")[0]
    fitted = {model: getattr(st, model).from_formula(FORMULA, data[:20_000], w).fit() for model in ("SAR", "SAC")}
    rows = []
    for name in st.predictors.available(fitted["SAR"]):
        row = {"predictor": name}
        for label, model, options in (
            ("SAR (s)", "SAR", {}),
            ("plug-in se (s)", "SAR", {"se_fit": True, "parameter_uncertainty": False}),
            ("full se (s)", "SAR", {"se_fit": True}),
            ("SAC (s)", "SAC", {}),
        ):
            row[label] = timed(lambda m=model, n=name, o=options: fitted[m].augment(data[20_000:], n, **o), 1)[0]
        rows.append(row | {"SAR in spatialreg fits": row["SAR (s)"] / unit})
    report(f"5,000 new rows beside 20,000; spatialreg's SAR fit took {unit:.2f} s", rows)


def leave_one_out():
    links = graph(25_000)
    data, rows = autoregressive_data(links, 0.5, 0.3), []
    for cls in (st.SAR, st.SEM, st.SAC, st.ArealLM):
        fits = [timed(lambda cls=cls: cls.from_formula(FORMULA, data, links).fit(), 1) for _ in range(3)]
        fit, loo = np.median([(seconds, timed(res.cross_validate, 1)[0]) for seconds, res in fits], axis=0)
        rows.append({"model": cls.__name__, "fit (s)": fit, "leave-one-out (s)": loo, "in fits": loo / fit})
    report("Leave-one-out at 25,000 areas", rows)


def _fit_and_leave_out(n):
    links = graph(n)
    data = autoregressive_data(links)
    fit, res = timed(lambda: st.SAR.from_formula(FORMULA, data, links).fit(), 1)
    return {"n": n, "fit (s)": fit, "KP3 with se (s)": timed(lambda: res.augment(predictor="KP3", se_fit=True), 1)[0]}


def scaling():
    results = [isolated(_fit_and_leave_out, n) for n in (10_000, 100_000, 1_000_000)]
    report("SAR and in-sample KP3", [row | {"peak (GB)": peak} for row, peak in results])


OURS = """
from spreg_tidy import SAR, datasets
df = datasets.load("{name}")
SAR.from_formula("{formula}", df[:-5], "queen").fit().predict(df[-5:], "KP2")
"""
THEIRS = """
import geopandas, libpysal, pathlib, spreg
df = geopandas.read_file(pathlib.Path(libpysal.__file__).parent / "examples/columbus/columbus.shp")
w = libpysal.weights.Queen.from_dataframe(df, use_index=False)
w.transform = "r"
spreg.ML_Lag(df[["CRIME"]].values, df[["INC", "HOVAL"]].values, w)
"""


def start_up():
    def seconds(code, repeats, **variables):
        options = {"check": True, "capture_output": True, "env": os.environ | variables}
        return timed(lambda: subprocess.run([sys.executable, "-c", code], **options), repeats)[0]

    ours, theirs = seconds(OURS.format(name="columbus", formula="CRIME ~ INC + HOVAL"), 5), seconds(THEIRS, 5)
    with tempfile.TemporaryDirectory() as empty:  # 100 counties are enough to need the compiled kernels
        cold = seconds(OURS.format(name="sids", formula="SIDR79 ~ NWR79"), 1, NUMBA_CACHE_DIR=empty)
    row = {"ours (s)": ours, "spreg (s)": theirs, "ratio": ours / theirs, "first run that compiles (s)": cold}
    report("A new process: import, fit Columbus, and KP2", [row])


if __name__ == "__main__":
    main(fits, moments, panels, single_rows, predictions, leave_one_out, scaling, start_up)
