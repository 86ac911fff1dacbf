"""The single values that JSON lacks, as text."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from .shapes import shape_from_text


class Scalar(NamedTuple):
    """One kind of single value: its class, and its conversions to and from text."""

    cls: type
    to_text: Callable[[Any], str]
    from_text: Callable[[str], object]


def _timestamp(text: str) -> pd.Timestamp:
    """Read a timestamp. pandas writes years beyond 9999, and only numpy reads them."""
    return pd.Timestamp(np.datetime64(text) if text[:5].isdecimal() else text)


# By kind. A subclass comes before its base.
SCALARS = {
    "float": Scalar(float, repr, float),
    "complex": Scalar(complex, repr, complex),
    "bytes": Scalar(bytes, bytes.hex, bytes.fromhex),
    "decimal": Scalar(decimal.Decimal, str, decimal.Decimal),
    "uuid": Scalar(uuid.UUID, str, uuid.UUID),
    "na": Scalar(type(pd.NA), str, lambda text: pd.NA),
    "nat": Scalar(type(pd.NaT), str, lambda text: pd.NaT),
    "timestamp": Scalar(datetime.datetime, lambda value: value.isoformat(), _timestamp),
    "date": Scalar(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": Scalar(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": Scalar(datetime.timedelta, lambda value: str(pd.Timedelta(value)), pd.Timedelta),
    "shape": Scalar(shapely.Geometry, lambda value: value.wkb_hex, shape_from_text),
}
CONTAINERS: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
