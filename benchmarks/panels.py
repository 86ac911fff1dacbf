"""Unbalanced and dynamic panels beside balanced ones, and sandwich errors beside spreg's."""

import contextlib
import io
from functools import partial

import numpy as np
import pandas as pd
from common import FORMULA, autoregressive_data, graph, isolated, located, main, report, timed

import spreg_tidy as st

KEYS = {"entity": "index", "time": "t"}


def panel(links, periods):
    frames = [autoregressive_data(links, 0.5, seed=t).assign(t=t).reset_index() for t in range(periods)]
    data = pd.concat(frames, ignore_index=True)
    return data.assign(y=data["y"] + np.random.default_rng(0).normal(size=links.shape[0])[data["index"]])


def unbalanced():
    links = graph(3000)
    data = panel(links, 20)
    is_gone = np.random.default_rng(1).random(len(data)) < 0.1
    variants = {"balanced": data, "absent": data[~is_gone], "missing": data.assign(y=data["y"].mask(is_gone))}
    rows = []
    for model, effects in ((st.SAR, "individual"), (st.SAR, "twoways"), (st.SAR, "random"), (st.SEM, "individual")):
        row = {"model": model.__name__, "effects": effects}
        for name, variant in variants.items():
            build = partial(model.from_formula, FORMULA, variant, links, effects=effects, **KEYS)
            row[f"{name} (s)"] = timed(lambda build=build: build().fit())[0]
        rows.append(
            row | {f"{name} / balanced": row[f"{name} (s)"] / row["balanced (s)"] for name in ("absent", "missing")}
        )
    report("3,000 entities in 20 periods, with a tenth of the rows or of the responses gone", rows)


def dynamic():
    links = graph(3000)
    data = panel(links, 25)
    build = partial(st.SAR.from_formula, FORMULA, data[:60_000], links, dynamic=True, **KEYS)
    fit, res = timed(lambda: build().fit())
    row = {"fit (s)": fit, "clustered (s)": timed(lambda: build().fit(cov_type="cluster"), 1)[0]}
    row["5 periods ahead, with errors (s)"] = timed(lambda: res.augment(data[60_000:], se_fit=True), 1)[0]
    report("A dynamic panel of 3,000 entities in 20 periods", [row])


def _hac(n, with_peer):
    data = located(n).join(autoregressive_data(graph(n)))
    reach = np.sqrt(200 / np.pi / n)
    model = st.OLS.from_formula(FORMULA, data)
    row = {"n": n, "about 200 within reach (s)": timed(lambda: model.fit(cov_type="hac", bandwidth=reach), 1)[0]}
    row["50 nearest (s)"] = timed(lambda: model.fit(cov_type="hac", bandwidth=st.weights.KNN(50)), 1)[0]
    if with_peer:
        import libpysal
        import spreg

        def theirs():
            kernel = libpysal.weights.Kernel(data.get_coordinates().to_numpy(), k=50, fixed=False, diagonal=True)
            return spreg.OLS(
                data[["y"]].to_numpy(), data[["x1", "x2", "x3", "x4"]].to_numpy(), robust="hac", gwk=kernel
            )

        with contextlib.redirect_stdout(io.StringIO()):
            row["spreg, 50 nearest (s)"] = timed(theirs, 1)[0]
    return row


def hac():
    results = [isolated(_hac, 25_000, True), isolated(_hac, 250_000, False)]
    report("OLS with spatial HAC errors", [row | {"peak (GB)": peak} for row, peak in results])


if __name__ == "__main__":
    main(unbalanced, dynamic, hac)
