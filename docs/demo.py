"""Fit Columbus, compare the predictors on held-out neighbourhoods, and write a map."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from spreg_tidy import SAC, augment, datasets, plots, predictors

df = datasets.load("columbus")
test = df[2::5]
res = SAC.from_formula("CRIME ~ INC + HOVAL", df.drop(test.index), "queen").fit()
print(res.summary())

rows = []
for name in predictors.available(res):
    out = augment(res, test, name, se_fit=True, interval="prediction")
    rows.append(
        {
            "predictor": name,
            "knows": predictors.get(name).condset,
            "rmse": np.sqrt(np.mean((out["CRIME"] - out[".fitted"]) ** 2)),
            "expected rmse": np.sqrt(np.mean(out[".se_fit"] ** 2)),
            "in 95% interval": out["CRIME"].between(out[".lower"], out[".upper"]).mean(),
        }
    )
print(f"\nErrors on {len(test)} held-out neighbourhoods")
print(pd.DataFrame(rows).sort_values("rmse").round(2).to_string(index=False))

figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
everywhere = augment(res, df, "KP2")
for ax, column, title in zip(axes, ["CRIME", ".fitted"], ["Observed", "Predicted by KP2"], strict=True):
    plots.map(everywhere, column, ax=ax, limits=(0, 70)).set_title(title)
    test.boundary.plot(ax=ax, color="black", linewidth=1.2)
figure.suptitle("Crimes per 1,000 households in Columbus; held-out neighbourhoods are outlined")
path = Path("out/columbus.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"\nWrote {path}")
