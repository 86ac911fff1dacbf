"""What an explorer's tabs share: its state, its screen, and the page that is on it."""

from dataclasses import fields
from typing import Any

from .code import Names
from .diagnostics import DiagnosticsView
from .page import Page
from .prediction import PredictionView
from .scenario import ScenarioView
from .screen import Screen
from .state import State
from .tab import Tab
from .validation import ValidationView

_KINDS = {kind.name: kind for kind in (PredictionView, DiagnosticsView, ValidationView)}


class Stage:
    """Nothing is drawn until it is opened. `traits` is the explorer, which has a trait for each field of `State`."""

    def __init__(self, traits: object, names: Names) -> None:
        self._traits = traits
        self._tabs: dict[tuple[str, str | None], Tab] = {}
        self._scenario: ScenarioView | None = None  # the one that was used last
        self._is_open = False
        self.names = names
        self.scene = names.scene
        self.screen = Screen()
        self.page = Page(PredictionView.name)
        self.is_drawing = False

    @property
    def state(self) -> State:
        return State(**{one.name: getattr(self._traits, one.name) for one in fields(State)})

    def tab(self, name: str) -> Any:
        """A tab, which is made when it is first wanted. Each model has a scenario, which takes over from the last."""
        model = self.state.model if name == ScenarioView.name else None
        if (name, model) not in self._tabs:
            made = _KINDS[name](self, self.scene) if model is None else ScenarioView(self, self.scene, model)
            self._tabs[name, model] = made
        tab = self._tabs[name, model]
        if isinstance(tab, ScenarioView) and tab is not self._scenario:
            previous = self._scenario
            self._scenario = tab
            if previous is not None:
                tab.take_over(previous)
        return tab

    def has_made(self, name: str) -> bool:
        return any(name == made for made, _ in self._tabs)

    def open(self) -> None:
        self._is_open = True
        self.redraw()

    def redraw(self, tab: Tab | None = None) -> None:
        """Draw the current tab. If a `tab` is named, do so only if it is that one."""
        state = self.state
        if not self._is_open or tab not in (None, self.tab(state.tab)):
            return
        self.is_drawing = True
        self.screen.busy = True
        try:
            self.page = self.tab(state.tab).page(state)
            self.screen.show(self.page)
        finally:
            self.screen.busy = False
            self.is_drawing = False
