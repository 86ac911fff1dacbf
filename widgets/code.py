"""The Python that reproduces a view, in which `res` and `newdata` stand for `explore`'s arguments."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .layers import COLUMNS, Layer, is_compared, shown_layers
from .page import Pane
from .scene import Scene
from .state import Choice, State


@dataclass(frozen=True)
class Names:
    """How the code names the explorer's models and predictors."""

    scene: Scene
    is_from_dict: bool

    def results(self, model: str) -> str:
        return f"res[{model!r}]" if self.is_from_dict else "res"

    def predictor(self, name: str) -> str:
        custom = self.scene.custom
        if name not in custom:
            return repr(name)
        is_ours = type(custom[name]).__module__.startswith("spreg_tidy.")
        return f"st.predictors.{custom[name]!r}" if is_ours else repr(custom[name])

    @property
    def newdata(self) -> str:
        """The rows of `newdata`, as a frame."""
        first = next(iter(self.scene.models))
        res = self.results(first)
        frame = "st.as_pandas(newdata)" if self.scene.is_table else "newdata"
        if self.scene.added_count:
            return f'pd.concat([{res}.data[~{res}.rows()["position"].isin({res}.rows(newdata)["position"])], {frame}])'
        return f"{res}.cells(newdata)" if self.scene.is_raster else frame


def literal(value: Hashable) -> str:
    """Code for a period or a label."""
    if isinstance(value, pd.Timestamp | pd.Period):
        return f"pd.{value!r}"
    return repr(value.item() if isinstance(value, np.generic) else value)


IMPORTS = ["import matplotlib.pyplot as plt", "import numpy as np", "import pandas as pd", "import spreg_tidy as st"]


def subplots_code(count: int) -> str:
    return f'figure, axes = plt.subplots(1, {count}, figsize=({1 + 5 * count}, 4.5), layout="tight", squeeze=False)'


def map_code(frame: str, columns: list[str], panes: list[Pane]) -> list[str]:
    """The lines that map some columns of a frame as the panes do."""
    lines = [subplots_code(len(panes))]
    for position, (column, pane) in enumerate(zip(columns, panes, strict=True)):
        edges = [float(f"{edge:.8g}") for edge in pane.scale.edges]
        if pane.scale.labels:
            # matplotlib's classes include their lower edge, and the explorer's their upper one.
            nudged = [edges[0]] + [float(f"{edge + 1e-7 * abs(edge) + 1e-30:.9g}") for edge in edges[1:]]
            colours = f"norm=plt.matplotlib.colors.BoundaryNorm({nudged}, 256), diverging=False"
        else:
            colours = f"limits=({edges[0]}, {edges[-1]})"
        axes = f"axes[0, {position}]"
        lines.append(f"st.plots.map({frame}, {column!r}, ax={axes}, cmap={pane.scale.colour_map!r}, {colours})")
        lines.append(f"{axes}.set_title({pane.title!r}, parse_math=False)")
    return lines


class _Script:
    """The lines that build the frame `units`, with a row for each unit and a column for each pane."""

    def __init__(self, names: Names, state: State) -> None:
        self._names = names
        self._scene = names.scene
        self._state = state
        units = self._scene.units
        self._uses_own = bool((units.new_row < 0).any())
        self._has_newdata = units.newdata is not None
        self._repeats_own = bool((units.new_row[~units.is_new] >= 0).any())
        self._first = next(iter(self._scene.models))
        self.lines = list(IMPORTS) + [""]

    def _alignment(self, model: str) -> str:
        """Code that puts the rows of one model's data in the order of the first model's."""
        if self._scene.has_same_rows(model):
            return ""
        return f".reset_index(drop=True).reindex({self._scene.positions[model].tolist()})"

    def _stacked(self, model: str, own: str, new: str) -> str:
        """Code for a frame of all the units, from that for the fit's rows and for those of `newdata`."""
        own += self._alignment(model)
        if not self._has_newdata:
            return own
        if not self._uses_own:
            return new
        return f"pd.concat([{own}{'[is_kept]' if self._repeats_own else ''}, {new}])"

    def rows(self, variable: str, model: str) -> None:
        res = self._names.results(model)
        newdata = self._names.newdata
        if self._repeats_own and self._uses_own and variable == "units":
            self.lines.append(f'is_kept = ~np.isin({res}.rows()["position"], {res}.rows({newdata})["position"])')
        self.lines.append(f"{variable} = {self._stacked(model, f'{res}.rows()', f'{res}.rows({newdata})')}")

    def predictions(self, variable: str, choice: Choice) -> str:
        """Add the lines that predict, and return the name of the frame for all the units."""
        model, predictor = choice
        state = self._state
        terms = self._scene.terms(model, state.scale)
        options = {"level": state.level, **terms.options}
        if state.layer == "exceedance" and state.unit is None:
            options["threshold"] = self._scene.threshold(state) / terms.per
        arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
        arguments = f"predictor={self._names.predictor(predictor)}, {arguments}"
        own = f"st.augment_loo({self._names.results(model)}, {arguments})"
        new = f"st.augment_loo({self._names.results(model)}, {self._names.newdata}, {arguments})"
        self.lines.append(f"{variable} = {new if self._has_newdata else own}")
        if self._has_newdata and self._uses_own:  # without their geometry, which may be in two CRSs
            stacked = self._stacked(model, f'{own}.filter(like=".")', f'{variable}.filter(like=".")')
        else:
            stacked = self._stacked(model, variable, variable)
        if stacked == variable:
            return variable
        self.lines.append(f"{variable}_all = {stacked}")
        return f"{variable}_all"

    def observed(self, model: str) -> str:
        rows = "units"
        if model != self._first:
            rows = "responses"
            self.rows(rows, model)
        terms = self._scene.terms(model, self._state.scale)
        if terms.scale == "rate":
            return f'({terms.per} * {rows}["response"] / {rows}["exposure"]).to_numpy()'
        return f'{rows}["{terms.scale}"].to_numpy()'

    def values(self, layer: Layer, frames: dict[Choice, str]) -> str:
        def column(name: str, choice: Choice = layer.choice) -> str:
            terms = self._scene.terms(choice[0], self._state.scale)
            times = "" if terms.per == 1 or name == ".exceedance" else f"{terms.per} * "
            return f'{times}{frames[choice]}["{terms.column(name)}"].to_numpy()'

        if layer.kind in COLUMNS:
            return column(COLUMNS[layer.kind])
        if layer.kind == "interval width":
            return f"{column('.upper')} - {column('.lower')}"
        if layer.kind == "difference":
            return f"{column('.fitted')} - {column('.fitted', self._state.other)}"
        observed = self.observed(layer.choice[0])
        return observed if layer.kind == "observed" else f"{observed} - {column('.fitted')}"

    def weights(self, choice: Choice, unit: int) -> str:
        model, predictor = choice
        row, is_of_newdata = self._scene.source_of(model, unit)
        frame = self._names.newdata if is_of_newdata else "None"
        call = f"prediction_weights({row}, {frame}, {self._names.predictor(predictor)}, leave_out=True)"
        weights = f"{self._names.results(model)}.{call}"
        self.lines.append(f"weights = {weights}{self._alignment(model)}")
        return 'np.append(weights.where(weights.abs() > 1e-12), np.nan)[units["position"]]'


def prediction_code(names: Names, scene: Scene, state: State, panes: list[Pane]) -> str:
    """It leaves `Explorer.result` in `out`, and each pane's values in a column of `units`."""
    script = _Script(names, state)
    script.rows("units", next(iter(scene.models)))
    frames = {state.choice: script.predictions("out", state.choice)}
    values = {}
    if state.unit is None:
        if is_compared(state):
            frames[state.other] = script.predictions("other", state.other)
        for layer in shown_layers(state):
            column = layer.kind if layer.choice == state.choice else f"other {layer.kind}"
            values[column] = script.values(layer, frames)
            script.lines.append(f'units["{column}"] = {values[column]}')
    else:
        unit = int(scene.units.visible(state.period)[state.unit])
        for column, choice, pane in zip(("weight", "other weight"), (state.choice, state.other), panes, strict=False):
            is_predicted = not np.isnan(pane.values).all()
            values[column] = script.weights(choice, unit) if is_predicted else "np.nan"
            script.lines.append(f'units["{column}"] = {values[column]}')
    if scene.units.periods:
        script.lines.append(f'units = units[units["period"] == {literal(state.period)}]')
    if scene.units.shapes is not None:
        script.lines += map_code("units", list(values), panes)
    return "\n".join(script.lines)
