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
    v: np.ndarray | None = None
    offset: np.ndarray | None = None

    def __post_init__(self):
        self.w, self.m = standardize(self.w_links, self.style), standardize(self.m_links, self.style)
        eye = np.eye(len(self.x))
        self.v = np.ones(len(eye)) if self.v is None else self.v
        self.offset = np.zeros(len(eye)) if self.offset is None else self.offset
        self.z = np.hstack([self.x, self.w @ self.x[:, self.lagged]])
        self.trend = self.z @ self.beta + self.offset
        self.mu = np.linalg.solve(eye - self.rho * self.w, self.trend)
        self.a = (eye - self.lam * self.m) @ (eye - self.rho * self.w)
        self.sigma = self.sigma2 * np.linalg.inv(self.a.T @ np.diag(self.v) @ self.a)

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
        links = {"w_links": self.w_links[block], "m_links": self.m_links[block]}
        return replace(self, **links, x=self.x[units], v=self.v[units], offset=self.offset[units])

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
            plain = self.x @ self.beta[: self.x.shape[1]] + self.offset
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
            q = a.T @ np.diag(self.v) @ a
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


def gaussian_llf(sigma, x, y, reml):
    """The likelihood at the generalised least-squares coefficients, and those."""
    information = x.T @ np.linalg.solve(sigma, x)
    beta = np.linalg.solve(information, x.T @ np.linalg.solve(sigma, y))
    llf = multivariate_normal(x @ beta, sigma).logpdf(y)
    if reml:
        llf += (x.shape[1] * np.log(2 * np.pi) - np.linalg.slogdet(information)[1]) / 2
    return llf, beta


def kriging(sigma, x, y, noise=0.0):
    """Each row's best prediction from the rows that have a y, with the covariance of the errors.

    `sigma` is the covariance of the true values, and the responses have the variances `noise` too.
    """
    seen = ~np.isnan(y)
    data = (sigma + np.diag(np.zeros(len(y)) + noise))[np.ix_(seen, seen)]
    gain = np.linalg.solve(data, sigma[seen]).T
    cov = np.linalg.inv(x[seen].T @ np.linalg.solve(data, x[seen]))
    left = x - gain @ x[seen]
    beta = cov @ x[seen].T @ np.linalg.solve(data, y[seen])
    return left @ beta + gain @ y[seen], sigma - gain @ sigma[seen] + left @ cov @ left.T


def is_maximum(llf, estimates, step=0.02):
    """Whether no single parameter can be moved to a higher value of `llf`."""
    moved = [estimates | {name: value * factor} for name, value in estimates.items() for factor in (1 - step, 1 + step)]
    return max(map(llf, moved)) <= llf(estimates) + 1e-7
