"""Help works where users look: every public callable has its real signature, and a docstring that explains it."""

import doctest
import inspect
import re
from functools import cached_property

import pytest
from support import subclasses
from test_api import MADE_BY_THE_PACKAGE, exported, own_members

import spreg_tidy as st
from spreg_tidy import errors

# These take any number of arguments by their nature, or hand them to whatever their other arguments choose.
OPEN_ENDED = {"glances", "summaries", "map", "plot", "simulate_from", "explore", "Explorer", "set_params"}
MODELS = [st.OLS, st.SAC, st.PointLM, st.ArealLM, st.PointGLM, st.ArealGLM]
VERBS = [st.tidy, st.glance, st.glances, st.augment, st.anova, st.simulate, st.marginal_effect, st.cross_validate]
VERBS += [st.aggregate, st.scenario]
MAIN = [
    *[model.from_formula for model in MODELS],
    *VERBS,
    *[st.compare, st.validate_predictions, st.load, st.SAC.fit, st.PointLM.fit, st.Results.predict, st.Results.impacts],
]


def members():
    """The public classes' own public methods and properties, each once."""
    found = {}
    for thing in exported().values():
        for cls in getattr(thing, "__mro__", ()):
            if cls.__module__.startswith("spreg_tidy") and cls is not st.models.base.Model:
                found |= {f"{cls.__name__}.{name}": getattr(cls, name) for name in own_members(cls)}
    return found | {name: getattr(st.SAC, name) for name in ("formula", "endog_names")}


CALLABLES = {
    name: thing
    for name, thing in (exported() | members()).items()
    if inspect.isroutine(thing) or inspect.isclass(thing)
}
CALLABLES = {name: thing for name, thing in CALLABLES.items() if not isinstance(thing, cached_property)}


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)", text, re.DOTALL | re.MULTILINE)
    return found[1] if found else ""


def parameters(thing):
    """Their names as numpydoc writes them."""
    if inspect.isclass(thing) and issubclass(thing, (BaseException, *MADE_BY_THE_PACKAGE)):
        return []
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    names = [stars.get(p.kind, "") + p.name for p in inspect.signature(thing).parameters.values()]
    return [name for name in names if name != "self" and name[0] != "_"]


@pytest.mark.parametrize("name", CALLABLES)
def test_arguments_and_results_are_explained(name):
    thing = CALLABLES[name]
    text = (thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)) or ""
    text = inspect.cleandoc(text)
    assert text.split("\n\n")[0].endswith("."), "it should open with a sentence"
    entries = re.findall(r"^(\S.*)\n    \S", section(text, "Parameters"), re.MULTILINE)
    assert sorted(name for entry in entries for name in entry.split(", ")) == sorted(parameters(thing))
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation is not None:
        assert re.match(r"\S.*\n    \S", section(text, "Returns"))
    assert thing.__name__ in OPEN_ENDED or not any(name[0] == "*" for name in parameters(thing))


def test_properties_are_explained():
    properties = {name: thing for name, thing in members().items() if isinstance(thing, property | cached_property)}
    assert len(properties) > 40 and [name for name, thing in properties.items() if not thing.__doc__] == []


@pytest.mark.parametrize("model", MODELS)
def test_from_formula_declares_what_the_constructor_takes(model):
    declared = list(inspect.signature(model.from_formula).parameters.values())
    assert [parameter.name for parameter in declared[:2]] == ["formula", "data"]
    assert declared[2:] == list(inspect.signature(model).parameters.values())[2:]


def test_a_subclass_keeps_its_own_arguments_and_defaults(columbus):
    class Mine(st.SAR):
        def __init__(self, endog, exog, w="rook", *, rho):
            super().__init__(endog, exog, w, fixed={"rho": rho})

    expected = st.SAR.from_formula("CRIME ~ INC", columbus, "rook", fixed={"rho": 0.3}).fit()
    assert Mine.from_formula(formula="CRIME ~ INC", data=columbus, rho=0.3).fit().llf == expected.llf


def test_every_class_of_results_and_errors_is_exported():
    raised = [cls for cls in vars(errors).values() if inspect.isclass(cls) and issubclass(cls, Exception)]
    for cls in [*subclasses(st.Results), *raised]:
        assert cls.__name__ in st.__all__ and getattr(st, cls.__name__) is cls


def test_the_main_ones_have_examples():
    assert [thing.__qualname__ for thing in MAIN if ">>>" not in section(inspect.getdoc(thing), "Examples")] == []


EXAMPLES = {thing.__doc__: name for name, thing in CALLABLES.items() if ">>>" in (thing.__doc__ or "")}


@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
@pytest.mark.filterwarnings("error::spreg_tidy.SpregTidyWarning")
def test_examples_print_what_they_show(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, EXAMPLES[text], None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
