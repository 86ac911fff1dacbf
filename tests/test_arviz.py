"""What depends on ArviZ's version. `.ci/arviz` runs this file under ArviZ 1 too."""

import numpy as np
import pytest
from kinds import areas
from scipy import stats
from scipy.special import logsumexp
from support import close, inner_fit

import spreg_tidy as st
from spreg_tidy.estimators.bayes.libraries import arviz, smoothed_weights

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


def test_psis_loo_is_the_exact_leave_one_out_of_a_linear_model():
    data = areas()
    res = st.OLS.from_formula("y ~ x + z", data).fit("bayes", draws=8000, seed=0)
    x = np.c_[np.ones(len(data)), data[["x", "z"]]]
    y = data["y"].to_numpy()
    exact = 0.0
    for row in range(len(y)):
        others = np.arange(len(y)) != row
        beta, (squares,) = np.linalg.lstsq(x[others], y[others], rcond=None)[:2]
        df = len(y) - 4
        spread = squares / df * (1 + x[row] @ np.linalg.solve(x[others].T @ x[others], x[row]))
        exact += stats.t.logpdf(y[row], df, x[row] @ beta, np.sqrt(spread))
    found = res.psis_loo().iloc[0]
    assert abs(found["elpd"] - exact) < 0.15 and 2.5 < found["p_eff"] < 5 and found["max_pareto_k"] < 0.7


def test_pareto_k_is_that_of_the_weights_and_not_of_their_inverses():
    weights = stats.genpareto(0.8).ppf((np.arange(4000) + 0.5) / 4000)[None] + 1
    smoothed, k = smoothed_weights(-np.log(weights))
    close(k, [0.8], 0.05)
    close(logsumexp(smoothed, axis=1), [0.0])
    close(np.exp(smoothed[0, :3000]) / np.exp(smoothed[0, 0]), weights[0, :3000] / weights[0, 0])


def test_few_draws_get_a_warning():
    res = st.SAR.from_formula("y ~ x", areas()).fit("bayes", draws=16, seed=0)
    with pytest.warns(st.SpregTidyWarning, match="PSIS-LOO is unreliable for 60 rows"):
        found = res.psis_loo()
    close(found["elpd"], res.waic()["elpd"], 0.05)


def test_arviz_reads_the_draws():
    res = st.SAR.from_formula("y ~ draw + I(z / 2)", areas().rename(columns={"x": "draw"})).fit(
        "bayes", draws=1000, chains=2, seed=0
    )
    data = res.to_arviz()
    names = [name.replace("÷", "/").removesuffix("_") for name in data.posterior.data_vars]
    assert names == list(res.posterior_draws().columns)
    close(data.posterior["rho"].to_numpy().ravel(), res.posterior_draws()["rho"], 0)
    close(data.observed_data["y"], areas()["y"], 0)
    theirs = arviz().loo(data)
    close(theirs.elpd_loo if hasattr(theirs, "elpd_loo") else theirs.elpd, res.psis_loo()["elpd"].item(), 1e-3)


@pytest.mark.slow
def test_the_sampler_and_its_diagnostics():
    model = st.ArealGLM.from_formula("cases ~ x", areas(), cov="none", offset="log(people)")
    res = model.fit("bayes", draws=2000, chains=2, seed=0)
    likelihood = model.fit("ml")
    assert (np.abs(res.params - likelihood.params) < 0.3 * likelihood.bse).all()
    close(res.bse / likelihood.bse, [1, 1], 0.2)
    close(inner_fit(res).estimates.arrays["ess"][1], float(arviz().ess(res.to_arviz(False))["x"]))
    assert res.converged
