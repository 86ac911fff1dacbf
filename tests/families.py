"""One way to fit each family to polygons, for the tests that hold for all of them."""

import spreg_tidy as st

FAMILIES = {
    "econometric": lambda formula, data: st.SAC.from_formula(formula, data, "queen").fit(),
    "points": lambda formula, data: st.PointLM.from_formula(formula, data).fit(),
    "areas": lambda formula, data: st.ArealLM.from_formula(formula, data, "queen").fit(),
    "areal counts": lambda formula, data: st.ArealGLM.from_formula(formula, data, "queen").fit(),
    "point counts": lambda formula, data: st.PointGLM.from_formula(formula, data, fixed={"range": 0.5}).fit(),
}
