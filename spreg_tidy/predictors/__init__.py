"""Predictors: pluggable choices of what to condition on."""

from .base import Predictor, Task
from .conditional import BP, BPW, KP2, KP3, Conditional
from .local import Local
from .means import KP1, TC, Trend, X
from .registry import available, get, register
from .structural import BPN, BPN1, KP4, KP5, TS

__all__ = [
    "BP",
    "BPN",
    "BPN1",
    "BPW",
    "KP1",
    "KP2",
    "KP3",
    "KP4",
    "KP5",
    "TC",
    "TS",
    "Conditional",
    "Local",
    "Predictor",
    "Task",
    "Trend",
    "X",
    "available",
    "get",
    "register",
]
