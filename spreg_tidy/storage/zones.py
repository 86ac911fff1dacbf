"""Time zones as names. pandas would open any path that followed "dateutil/", so a name is never passed on unread."""

import datetime
import re

import pandas as pd

_KEY = r"[A-Za-z][\w+-]*(?:/[\w+-]+){0,3}"
_OFFSET = re.compile(r"UTC([+-])(\d\d):(\d\d)(?::(\d\d))?(?: (.*))?", re.DOTALL)
# What dateutil calls its zones, which is how formats 1 and 2 stored them.
_DATEUTIL_FILE = re.compile(rf"tzfile\('(?:.*zoneinfo/)?({_KEY})'\)")
_DATEUTIL_OFFSET = re.compile(r"tzoffset\(.*, (-?\d{1,5})\)")


def zone_named(name: str) -> datetime.tzinfo | None:
    """The zone that a name stands for, if it is known."""
    if name in ("UTC", "tzutc()"):
        return datetime.UTC
    if found := _OFFSET.fullmatch(name):
        offset = datetime.timedelta(hours=int(found[2]), minutes=int(found[3]), seconds=int(found[4] or 0))
        if found[1] == "-":
            offset = -offset
        return datetime.timezone(offset) if found[5] is None else datetime.timezone(offset, found[5])
    if found := _DATEUTIL_OFFSET.fullmatch(name):
        return datetime.timezone(datetime.timedelta(seconds=int(found[1])))
    if found := _DATEUTIL_FILE.fullmatch(name):
        name = found[1]
    if not re.fullmatch(_KEY, name) or name.startswith("dateutil"):
        return None
    try:
        return pd.DatetimeTZDtype(tz=name).tz
    except (KeyError, ValueError, TypeError, OSError):
        return None


def name_of_zone(times: pd.arrays.DatetimeArray) -> str | None:
    """A name under which these times keep their readings on the clock, if there is one."""
    try:
        clock = times.tz_localize(None)
    except AttributeError:  # pandas holds times in some zones of dateutil's, and cannot read their clocks
        return None
    for name in _candidates(times):
        zone = zone_named(name)
        if zone is not None and times.tz_convert(zone).tz_localize(None).equals(clock):
            return name
    return None


def _candidates(times: pd.arrays.DatetimeArray) -> list[str]:
    """The zone's own name, and then the offset of the first time."""
    own = str(times.tz)
    present = times[~times.isna()]
    offset = str(datetime.timezone(present[0].utcoffset())) if len(present) else "UTC"
    if isinstance(times.tz, datetime.timezone):  # a fixed offset's name, such as "CET", is only a label
        return [offset] if own == offset or offset == "UTC" else [f"{offset} {own}"]
    found = _DATEUTIL_FILE.fullmatch(own)
    return [found[1] if found else own, offset]
