"""What users derive from the public classes keeps its own behaviour."""

import pickle

import numpy as np
import pytest
from support import close
from test_geostatistical import TRUTH, XY, sites

import spreg_tidy as st

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")


class Squared(st.Covariance):
    def __call__(self, t, extra):
        return np.exp(-(t**2))


class Smooth(st.PointLM):
    @classmethod
    def from_formula(cls, formula, data, **options):
        return super().from_formula(formula, data, cov="gaussian", **options)


class AlwaysMl(st.PointLM):
    def fit(self, *arguments, **options):
        res = super().fit("ml")
        return res if res.nobs == 80 else super().fit("sv-cl")


def test_a_covariance_keeps_its_overrides():
    res = st.PointLM.from_formula("y ~ x", sites(), Squared("mine", np.exp), fixed=TRUTH, **XY).fit()
    expected = st.PointLM.from_formula("y ~ x", sites(), "gaussian", fixed=TRUTH, **XY).fit()
    close(pickle.loads(pickle.dumps(res)).covmatrix(), expected.covmatrix())


def test_simulation_uses_a_models_own_from_formula():
    expected = st.PointLM.simulate_from(sites(), TRUTH, cov="gaussian", seed=0, **XY)
    close(Smooth.simulate_from(sites(), TRUTH, seed=0, **XY), expected)


def test_cross_validation_uses_a_models_own_fit():
    res = pickle.loads(pickle.dumps(AlwaysMl.from_formula("y ~ x", sites(), **XY).fit()))
    expected = st.PointLM.from_formula("y ~ x", sites(), **XY).fit("sv-cl").cross_validate(2)
    close(res.cross_validate(2).predictions[".fitted"], expected.predictions[".fitted"])


def test_coefficients_can_be_renamed_as_in_statsmodels(columbus, tmp_path):
    model = st.SAR.from_formula("CRIME ~ INC", columbus)
    expected = model.fit().params
    model.exog_names[:] = ["const", "income"]
    model.fit().save(tmp_path / "fit.spreg")
    close(st.load(tmp_path / "fit.spreg").params[["const", "income", "rho"]], expected)
    with pytest.raises(st.InputError, match="2 names"):
        model.exog_names = ["const"]


def test_a_shape_may_have_the_lower_bound_zero():
    def fit(lower):
        function = st.Covariance("mine", lambda t, shape: (1 + t) ** -shape, (lower, 1, 6))
        return st.PointLM.from_formula("y ~ x", sites(), function, **XY).fit()

    assert fit(0).converged
    close(fit(0).llf, fit(0.01).llf, 1e-6)
