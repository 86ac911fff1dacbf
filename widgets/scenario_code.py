"""The Python that reproduces the Scenario tab."""

import numpy as np

from .code import IMPORTS, Names, literal, map_code
from .effects import Effects
from .page import Pane
from .state import State
from .units import Units


def _baseline_code(names: Names, state: State, units: Units, effects: Effects) -> list[str]:
    res = names.results(state.model)
    lines = [f"baseline = {res}.data"]
    if units.is_new.any():
        lines.append(f'new = {names.newdata}[({res}.rows({names.newdata})["position"] < 0).to_numpy()]')
        if all(getattr(frame, "crs", None) is not None for frame in (units.newdata, effects.baseline.frame)):
            lines.append("new = new.to_crs(baseline.crs)")
        lines.append("baseline = pd.concat([baseline, new])")
    if units.periods:
        period = literal(state.period)
        lines.append(f'baseline = baseline[({res}.rows(baseline)["period"] == {period}).to_numpy()]')
        if len(effects.baseline.lead_in):
            lines.append(f'lead_in = new[({res}.rows(new)["period"] < {period}).to_numpy()]')
            lines.append("baseline = pd.concat([lead_in, baseline])")
    return lines


def scenario_code(names: Names, state: State, units: Units, effects: Effects, panes: dict[str, Pane]) -> str:
    """It leaves each row's change in `out`. The panes come by the name of the column that they show."""
    res = names.results(state.model)
    options = "".join(f", {name}={value!r}" for name, value in effects.baseline.options.items())
    column = f"[{literal(effects.covariate)}]"
    step = f"baseline{column} * {effects.amount / 100!r}" if effects.is_relative else repr(effects.amount)
    arguments = f"{res}, changed, baseline, level={state.level}{options}"
    positions = len(effects.baseline.lead_in) + np.flatnonzero(effects.is_changed)
    lines = [
        *IMPORTS,
        "",
        *_baseline_code(names, state, units, effects),
        f"is_changed = np.isin(np.arange(len(baseline)), {positions.tolist()})",
        "changed = baseline.copy()",
        f"changed{column} = baseline{column} + {step} * is_changed",
        f"out = st.scenario({arguments})",
        f"totals = st.scenario({arguments}, by=is_changed)",
    ]
    if "percentage" in panes and effects.baseline.log_slope is None:
        lines.append(f'out["percentage"] = 100 * out[".change"] / {res}.predict(baseline, "TC"{options})')
    elif "percentage" in panes:
        lines.append(f'out["percentage"] = 100 * np.expm1(out[".change"] / {effects.baseline.log_slope!r})')
    if units.shapes is not None:
        lines.append(f'mapped = {res}.rows(baseline).assign(**out[{list(panes)}].to_dict("list"))')
        if len(effects.baseline.lead_in):
            lines.append("mapped = mapped.iloc[len(lead_in) :]")
        lines += map_code("mapped", list(panes), list(panes.values()))
    return "\n".join(lines)
