"""The public API is a promise: names may be added, and arguments may gain defaults, but nothing goes.

`python tests/test_api.py` records today's API, once this test passes.
"""

import importlib
import inspect
import json
import re
from pathlib import Path

from spreg_tidy.models.results import Results
from spreg_tidy.models.saving.records import own_classes
from spreg_tidy.validation.result import CrossValidation

RECORD = Path(__file__).with_name("api.json")
MODULES = ["spreg_tidy", *[f"spreg_tidy.{name}" for name in ("predictors", "weights", "datasets", "plots", "widgets")]]


def arguments(thing):
    """Their names: a star marks a keyword-only one, and = one with a default."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return ""
    return " ".join("*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty) for p in found)


def surface():
    things = {
        f"{name}.{key}": getattr(importlib.import_module(name), key)
        for name in MODULES
        for key in importlib.import_module(name).__all__
    }
    things |= {name: cls for name, cls in own_classes(Results).items() if not name.startswith("_")} | {
        "CrossValidation": CrossValidation
    }
    out = {}
    for name, thing in things.items():
        out[name] = arguments(thing) if name.startswith("spreg_tidy") else ""
        for cls in getattr(thing, "__mro__", ()):
            if cls.__module__.startswith("spreg_tidy"):
                out |= {f"{name}.{key}": arguments(getattr(thing, key)) for key in vars(cls) if not key.startswith("_")}
    return out


def test_nothing_released_has_gone():
    now = surface()
    for name, before in json.loads(RECORD.read_text()).items():
        assert name in now
        # A method's first argument is never named in a call.
        old, new = (
            re.sub(r"^res\b", "self", text).split() if "spreg_tidy" not in name else text.split()
            for text in (before, now[name])
        )
        assert all(argument in new or f"{argument}=" in new for argument in old), name
        positional = [[a.rstrip("=") for a in side if not a.startswith("*")] for side in (old, new)]
        assert positional[1][: len(positional[0])] == positional[0], name
        assert all(argument.endswith("=") for argument in set(new) - set(old)), name


if __name__ == "__main__":
    RECORD.write_text(json.dumps(surface(), indent=0, sort_keys=True) + "\n")
