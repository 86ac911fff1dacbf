"""Find the public objects, their topics and their members, by importing the package."""

import importlib
import inspect
from dataclasses import dataclass
from functools import cached_property

PACKAGE = "spreg_tidy"
MODULE_TOPICS = {
    "weights": "Weights",
    "covariances": "Covariances",
    "predictors": "Predictors",
    "plots": "Plots",
    "widgets": "The explorer",
    "sklearn": "scikit-learn",
    "datasets": "Example data",
}
TOPICS = ["Models", "Results", "Verbs", "Validation", "Options", *MODULE_TOPICS.values(), "Errors and warnings"]


@dataclass(frozen=True)
class PublicObject:
    """A class or a function, under the name by which users import it."""

    module: str
    name: str
    value: object
    topic: str

    @property
    def label(self):
        """The name without the package's, such as `SAR` or `plots.map`."""
        return f"{self.module}.{self.name}".removeprefix(f"{PACKAGE}.")


def public_objects():
    """Everything that the public modules' `__all__` names, apart from modules, in the order of the topics."""
    found = []
    for suffix in ["", *MODULE_TOPICS]:
        module = importlib.import_module(f"{PACKAGE}.{suffix}".rstrip("."))
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value):
                found.append(PublicObject(module.__name__, name, value, _topic(suffix, value)))
    return sorted(found, key=lambda one: (TOPICS.index(one.topic), one.name.lower()))


def _topic(module_suffix, value):
    if inspect.isclass(value) and issubclass(value, Exception):
        return "Errors and warnings"
    if module_suffix:
        return MODULE_TOPICS[module_suffix]
    layer = value.__module__.split(".")[1]
    if layer == "validation":
        return "Validation"
    if not inspect.isclass(value):
        return "Verbs"
    return {"models": "Models", "results": "Results", "tidiers": "Results"}.get(layer, "Options")


def _is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] == PACKAGE


def members(cls):
    """The public members by name, as they stand in the class. Those that other libraries supply are left out."""
    names = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base) if not name.startswith("_")}
    return {name: inspect.getattr_static(cls, name) for name in sorted(names)}


def method_names(cls):
    """The names of the methods that this package wrote."""
    routines = [name for name, member in members(cls).items() if not is_property(member)]
    return [name for name in routines if inspect.isroutine(getattr(cls, name)) and _is_ours(getattr(cls, name))]


def is_property(member):
    return isinstance(member, property | cached_property)
