"""Predictors by name."""

from typing import TypeVar

from ..errors import InputError, InputTypeError, check_choice, examples
from ..specifications.base import HasSpecification
from .base import CONDSETS, Predictor, PredictorLike
from .conditional import BP, BPW, KP2, KP3
from .local import Local
from .means import KP1, TC, Trend, X
from .structural import BPN, BPN1, KP4, KP5, TS

P = TypeVar("P", Predictor, type[Predictor])

_BUILT_IN: tuple[Predictor, ...] = (
    X(),
    Trend(),
    TC(),
    KP1(),
    KP4(),
    KP5(),
    TS(),
    KP2(),
    KP3(),
    BP(),
    BPW(),
    BPN(),
    BPN1(),
    Local(),
)
_ALIASES = {"tc1": "kp1", "ts1": "kp4", "bpw1": "kp2", "bp1": "kp3", "blup": "bp", "xw": "tc", "xwy": "bp"}
_registered = {predictor.name.lower(): predictor for predictor in _BUILT_IN}


def register(predictor: P) -> P:
    """Make a predictor available by name in `predict`, `augment`, `cross_validate` and the widgets.

    Registering a name again replaces the earlier predictor, unless that is a built-in one.

    Parameters
    ----------
    predictor
        An instance, or a class that needs no arguments.

    Returns
    -------
    Predictor or type
        The argument itself, so that this works as a class decorator.
    """
    instance = _instance(predictor)
    key = instance.name.lower()
    if key in _ALIASES or key == "conditional" or _registered.get(key) in _BUILT_IN:
        raise InputError(f"{instance.name!r} is the name of a built-in predictor. Choose another name.")
    _registered[key] = instance
    return predictor


def _instance(predictor: object) -> Predictor:
    """A checked predictor, from an instance or from a class that needs no arguments."""
    if isinstance(predictor, type) and issubclass(predictor, Predictor):
        predictor_class = predictor
        try:
            predictor = predictor_class()
        except TypeError as error:
            raise InputTypeError(f"{predictor_class.__name__} cannot be built ({error}). Pass an instance.") from None
    if not isinstance(predictor, Predictor) or not isinstance(getattr(predictor, "name", None), str):
        raise InputTypeError(
            f"A {type(predictor).__name__} is not a predictor. Pass a name such as 'BP', or an instance of "
            "a subclass of predictors.Predictor that has a name and a condset."
        )
    check_choice("condset", getattr(predictor, "condset", None), CONDSETS)
    return predictor


def get(predictor: PredictorLike) -> Predictor:
    """Find a predictor.

    Parameters
    ----------
    predictor
        A name in any letter case, a conditioning set, a class or an instance.

    Returns
    -------
    Predictor
        An instance.
    """
    if not isinstance(predictor, str):
        return _instance(predictor)
    key = predictor.strip().lower()
    if key == "conditional":
        raise InputError("Conditional needs to know what to condition on. Pass predictors.Conditional(on=...).")
    key = _ALIASES.get(key, key)
    if key not in _registered:
        names = [known.name for known in _registered.values()]
        raise InputError(f"There is no predictor {predictor!r}. Use one of {examples(names, 40)}.")
    return _registered[key]


def usable(features: frozenset[str], condset: str | None = None) -> list[str]:
    """The names of the predictors that have meaning for a model with these features."""
    check_choice("condset", condset, (None, *CONDSETS))
    meaningful = [p for p in _registered.values() if p.needs is None or p.needs in features]
    return [p.name for p in meaningful if condset in (None, p.condset)]


def available(res: HasSpecification, condset: str | None = None) -> list[str]:
    """List the predictors that have meaning for a model.

    Parameters
    ----------
    res
        A model or its results.
    condset
        List only those of one conditioning set: `"X"`, `"XW"` or `"XWy"`.

    Returns
    -------
    list of str
        Their names, as `predictor=` takes them.
    """
    if not hasattr(type(res), "__spreg_specification__"):
        raise InputTypeError(f"A {type(res).__name__} has no predictors. Pass a spreg_tidy model or results.")
    return usable(res.__spreg_specification__().features, condset)
