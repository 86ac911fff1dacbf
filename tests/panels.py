"""Made-up panels, and their dense algebra."""

import numpy as np
import oracle
import pandas as pd
from scipy.linalg import null_space
from support import delaunay, inner_fit, labelled

KEYS = {"entity": "id", "time": "t"}


def made_up(seed, entities=30, periods=5, absent=0.0, missing=0.0, rho=0.4, lam=0.3, island=False):
    """The rows in a random order, the links among the entities, and those as a graph."""
    rng = np.random.default_rng(seed)
    links = delaunay(rng, entities)[1].toarray()
    if island:
        links[0] = links[:, 0] = 0
    data = pd.DataFrame({"id": np.tile(np.arange(entities), periods), "t": np.repeat(np.arange(periods), entities)})
    data = data[(rng.random(len(data)) >= absent) | (data["t"] == data["id"] % periods)]
    data = data.sample(frac=1, random_state=seed).reset_index(drop=True)
    n = len(data)
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n), v=rng.uniform(0.5, 2, n))
    w = stacked(data, links)
    effects = rng.normal(size=entities)[data["id"]] + 0.3 * data["t"]
    errors = np.linalg.solve(np.eye(n) - lam * w, rng.normal(size=n))
    data["y"] = np.linalg.solve(np.eye(n) - rho * w, 2 + data["x"] - 0.5 * data["z"] + effects + errors)
    data.loc[(rng.random(n) < missing) & (data["t"] != data["id"] % periods), "y"] = np.nan
    return data, links, labelled(links)


def stacked(data, links, style="row"):
    """W among the rows: the links among those of one period."""
    ids, times = data["id"].to_numpy(), data["t"].to_numpy()
    within = np.equal.outer(times, times)
    if style == "row":
        among = links[np.ix_(ids, ids)] * within
        added = np.zeros(among.shape)
        for row in np.flatnonzero(links[ids].any(axis=1) & ~among.any(axis=1)):  # its links pass through the absent
            walk = links[ids[row]]
            while not (walk[ids] * within[row]).any():
                walk = walk @ oracle.standardize(links, style)
                walk[ids[row]] = 0
            added[row] = links[ids[row]].sum() * walk[ids] * within[row] / (walk[ids] @ within[row])
        return oracle.standardize(among + added + added.T, style)
    return oracle.standardize(links, style)[np.ix_(ids, ids)] * within


def dummies(data, effects):
    """Independent columns for the effects."""
    entities, periods = (pd.get_dummies(data[name]).to_numpy(float) for name in ("id", "t"))
    both = np.c_[entities, periods[:, 1:]]
    return {"individual": entities, "random": entities, "time": periods, "twoways": both}[effects]


def off(columns):
    """The projection off some columns."""
    basis = null_space(columns.T)
    return basis @ basis.T


def estimates(res):
    return dict(res.params) | inner_fit(res).estimates.theta


def moments(data, w, effects, theta, weights=1.0):
    """The mean and the covariance of the rows apart from any fixed effects, and how those enter the mean."""
    n = len(data)
    lag, error = (np.linalg.inv(np.eye(n) - theta.get(name, 0) * w) for name in ("rho", "lambda"))
    d = dummies(data, effects)
    inner = error / np.broadcast_to(weights, n) @ error.T + theta.get("ratio", 0) * d @ d.T
    trend = theta.get("Intercept", 0) + theta["x"] * data["x"].to_numpy() + theta.get("z", 0) * data["z"].to_numpy()
    return lag @ trend, theta["sigma2"] * lag @ inner @ lag.T, lag @ (d[:, :0] if effects == "random" else d)


def kriged(mean, sigma, flat, y, given, targets):
    """The best prediction and its error, where the coefficients of the columns `flat` have a flat prior."""
    size = flat.shape[1]
    system = np.block([[sigma[np.ix_(given, given)], flat[given]], [flat[given].T, np.zeros((size, size))]])
    right = np.r_[sigma[np.ix_(given, targets)], flat[targets].T]
    solved = np.linalg.lstsq(system, right, rcond=1e-12)[0]
    fitted = mean[targets] + solved[: len(given)].T @ (y - mean)[given]
    return np.c_[fitted, np.sqrt(np.diag(sigma)[targets] - (solved * right).sum(axis=0))]


def dynamic(seed, entities=30, periods=8, theta=(0.3, 0.5, -0.1), trend=0.0):
    """A balanced dynamic panel, sorted by period, that has run for long before its first."""
    rng = np.random.default_rng(seed)
    links = delaunay(rng, entities)[1].toarray()
    w = oracle.standardize(links, "row")
    rho, tau, eta = theta
    spread = np.linalg.inv(np.eye(entities) - rho * w)
    effects = rng.normal(size=entities)
    y = np.zeros(entities)
    frames = []
    for t in range(-30, periods):
        x = rng.normal(size=entities)
        y = spread @ (tau * y + eta * w @ y + x + effects + trend * rng.normal() + rng.normal(size=entities))
        frames.append(pd.DataFrame({"id": np.arange(entities), "t": t, "x": x, "y": y}))
    return pd.concat(frames[30:], ignore_index=True), w, labelled(links)
