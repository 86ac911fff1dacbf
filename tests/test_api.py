"""The public API is a promise: names may be added, and arguments may gain defaults, but nothing goes.

`python tests/test_api.py` records today's API, once this test passes.
"""

import importlib
import inspect
import json
from pathlib import Path

import spreg_tidy as st

RECORD = Path(__file__).with_name("api.json")
MODULES = [
    "spreg_tidy",
    *[
        f"spreg_tidy.{name}"
        for name in ("predictors", "weights", "covariances", "datasets", "plots", "widgets", "sklearn")
    ],
]
# Users get these from `fit` and the verbs, so their constructors are no promise.
MADE_BY_THE_PACKAGE = (st.Results, st.CrossValidation, st.Prediction, st.Summary, st.RegressionTable)


def arguments(thing):
    """Their names: a star marks a keyword-only one, and = one with a default."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return ""
    return " ".join("*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty) for p in found)


def own_members(cls):
    """The public names that a class defines, less the methods that scikit-learn adds to every estimator."""
    return [key for key in vars(cls) if not key.startswith("_") and not key.endswith("_request")]


def exported():
    modules = {name: importlib.import_module(name) for name in MODULES}
    return {f"{name}.{key}": getattr(module, key) for name, module in modules.items() for key in module.__all__}


def surface():
    things = exported()
    out = {}
    for name, thing in things.items():
        out[name] = "" if inspect.isclass(thing) and issubclass(thing, MADE_BY_THE_PACKAGE) else arguments(thing)
        for cls in getattr(thing, "__mro__", ()):
            if cls.__module__.startswith("spreg_tidy"):
                out |= {f"{name}.{key}": arguments(getattr(thing, key)) for key in own_members(cls)}
    return out


def test_nothing_released_has_gone():
    now = surface()
    for name, before in json.loads(RECORD.read_text()).items():
        assert name in now
        old = before.split()
        new = now[name].split()
        assert all(argument in new or f"{argument}=" in new for argument in old), name
        positional = [[a.rstrip("=") for a in side if not a.startswith("*")] for side in (old, new)]
        assert positional[1][: len(positional[0])] == positional[0], name
        assert all(argument.endswith("=") for argument in set(new) - set(old)), name


if __name__ == "__main__":
    RECORD.write_text(json.dumps(surface(), indent=0, sort_keys=True) + "\n")
