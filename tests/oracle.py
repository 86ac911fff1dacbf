"""The econometric model by brute force: dense matrices, straight from the definitions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import multivariate_normal

ALONE = {"KP1", "KP2", "KP3", "KP4", "KP5", "TS", "BPN1"}
NAMES = ["X", "trend", "TC", "BP", "BPW", "BPN", *sorted(ALONE)]


def standardize(links, style):
    if style == "row":
        return links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)
    return links / np.abs(np.linalg.eigvals(links)).max() if style == "spectral" else links


@dataclass
class Dense:
    w_links: np.ndarray
    m_links: np.ndarray
    x: np.ndarray
    lagged: list
    beta: np.ndarray
    rho: float
    lam: float
    sigma2: float
    style: str | None = "row"

    def __post_init__(self):
        self.w, self.m = standardize(self.w_links, self.style), standardize(self.m_links, self.style)
        eye = np.eye(len(self.x))
        self.z = np.hstack([self.x, self.w @ self.x[:, self.lagged]])
        self.trend = self.z @ self.beta
        self.mu = np.linalg.solve(eye - self.rho * self.w, self.trend)
        self.a = (eye - self.lam * self.m) @ (eye - self.rho * self.w)
        self.sigma = self.sigma2 * np.linalg.inv(self.a.T @ self.a)

    @classmethod
    def like(cls, res, w_links, m_links, frame, style="row"):
        """At the estimates of `res`, on other links and rows."""
        params = res.params
        plain = [name for name in res.model.exog_names if not name.startswith("W_")]
        lagged = [plain.index(name[2:]) for name in res.model.exog_names if name.startswith("W_")]
        x = frame.assign(Intercept=1.0)[plain].to_numpy(float)
        beta = params[res.model.exog_names].to_numpy()
        m_links = w_links if m_links is None else m_links
        return cls(w_links, m_links, x, lagged, beta, params.get("rho", 0), params.get("lambda", 0), res.scale, style)

    def on(self, units):
        block = np.ix_(units, units)
        return replace(self, w_links=self.w_links[block], m_links=self.m_links[block], x=self.x[units])

    def loglik(self, y):
        seen = ~np.isnan(y)
        return multivariate_normal(self.mu[seen], self.sigma[np.ix_(seen, seen)]).logpdf(y[seen])

    def given(self, i, combinations):
        c = np.atleast_2d(combinations)
        h = self.sigma[i] @ c.T @ np.linalg.pinv(c @ self.sigma @ c.T, 1e-11, hermitian=True) @ c
        return self.mu[i] - h @ self.mu, h

    def affine(self, name, i, observed):
        """(a, h) such that the prediction is a + h'y."""
        eye = np.eye(len(self.x))
        seen = observed & (eye[i] == 0)
        if observed[i]:
            name = {"BPW": "KP2", "BPN": "BPN1"}.get(name, name)
        if name in ("X", "trend", "TC", "KP1"):
            plain = self.x @ self.beta[: self.x.shape[1]]
            return {"X": plain, "trend": self.trend}.get(name, self.mu)[i], 0 * eye[i]
        if name in ("BP", "KP3"):
            return self.given(i, eye[seen])
        if name in ("KP2", "BPW"):
            return self.given(i, self.w[i if name == "KP2" else ~observed] * seen)
        if name in ("BPN", "BPN1"):
            out = ~observed if name == "BPN" else eye[i] == 1
            inside = out | (seen & self.w[out].any(axis=0))
            cut = np.outer(inside, inside)
            a = (eye - self.lam * self.m * cut) @ (eye - self.rho * self.w * cut)
            q = a.T @ a
            h = -np.linalg.solve(q[np.ix_(out, out)], q[out] * seen)[out[:i].sum()]
            return self.mu[i] - h @ self.mu, h
        if name == "KP4":
            a, h = self.trend[i], self.rho * self.w[i]
        elif name == "KP5":
            a, h = self.trend[i] - self.lam * self.m[i] @ self.trend, self.lam * self.m[i]
        else:
            a, h = (self.trend - self.lam * self.m @ self.trend)[i] / self.a[i, i], eye[i] - self.a[i] / self.a[i, i]
        return a + (h * ~seen) @ self.mu, h * seen

    def score(self, i, affine, y):
        """The prediction and its root mean squared error."""
        a, h = affine
        error = np.eye(len(y))[i] - h
        return a + h @ np.nan_to_num(y), np.sqrt(error @ self.sigma @ error + (a + h @ self.mu - self.mu[i]) ** 2)

    def predict(self, name, y, n_fit, targets):
        """Values and errors for `targets`, where the first `n_fit` units are the fit's."""
        rows = []
        for i in targets:
            units = list(range(n_fit)) + ([] if i < n_fit else [i] if name in ALONE else list(range(n_fit, len(y))))
            model, j = self.on(units), units.index(i)
            rows.append(model.score(j, model.affine(name, j, ~np.isnan(y[units])), y[units]))
        return np.array(rows).T
