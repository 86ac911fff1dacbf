"""One way to fit each family to polygons, for the tests that hold for all of them."""

import spreg_tidy as st

FAMILIES = {
    "econometric": lambda formula, data: st.SAC.from_formula(formula, data, "queen").fit(),
}
