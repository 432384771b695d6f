"""Ids and time zones as JSON."""

import datetime
import re
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from hdfe_models.errors import UnsupportedError

_PLAIN = {str, int, float, bool}


def _interval(parts: list[Any]) -> pd.Interval:
    left, right, closed = parts
    return pd.Interval(_untag(left), _untag(right), closed)


# Ids that JSON has no type for: their class, how to write them, the JSON type that gives, and how to read them.
_TAGGED: dict[str, tuple[type, Any, type, Any]] = {
    "datetime": (datetime.datetime, datetime.datetime.isoformat, str, pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, str, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, str, datetime.time.fromisoformat),
    "decimal": (Decimal, str, str, Decimal),
    "bytes": (bytes, bytes.hex, str, bytes.fromhex),
    "uuid": (UUID, str, str, UUID),
    "tuple": (tuple, lambda value: [tag(part) for part in value], list, lambda parts: tuple(map(_untag, parts))),
    "interval": (pd.Interval, lambda value: [tag(value.left), tag(value.right), value.closed], list, _interval),
}


def tag(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, np.generic):
        return tag(value.item())
    for name, (kind, encode, _, _) in _TAGGED.items():
        if isinstance(value, kind):
            return {name: encode(value)}
    raise UnsupportedError(
        f"Ids of type {type(value).__name__} cannot be saved. Convert them to strings, and fit again."
    )


def untag_all(values: Any) -> list[Any]:
    if not isinstance(values, list):
        raise ValueError("the ids are not a list")
    return values if set(map(type, values)) <= _PLAIN else [_untag(value) for value in values]


def _untag(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, dict) and len(value) == 1:
        ((name, encoded),) = value.items()
        if name in _TAGGED and isinstance(encoded, _TAGGED[name][2]):
            return _TAGGED[name][3](encoded)
    raise ValueError(f"{value!r:.40} is not an id")


def zone_name(zone: datetime.tzinfo) -> str:
    """A name that `in_zone` reads. A zone without one is saved as UTC, which keeps the instants."""
    if isinstance(zone, datetime.timezone):  # its own name may be anything, even another zone's
        return str(datetime.timezone(zone.utcoffset(None)))
    try:
        resolved = _zone(str(zone))
    except ValueError:
        return "UTC"
    return resolved if isinstance(resolved, str) else str(zone)


def in_zone(instants: pd.DatetimeIndex, name: str) -> pd.DatetimeIndex:
    zoned = instants.tz_localize("UTC").tz_convert(_zone(name))
    if zoned.tz is None:  # dateutil's answer to a name that it does not know
        raise ValueError(f"the time zone {name!r:.60} is not known")
    return zoned


def _zone(name: str) -> str | datetime.tzinfo:
    """Read what zoneinfo, datetime, dateutil and pytz print for a zone. A path is never opened."""
    if match := re.fullmatch(r"UTC([+-])(\d\d):(\d\d)(?::([\d.]+))?", name):
        offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3]), seconds=float(match[4] or 0))
        return datetime.timezone(-offset if match[1] == "-" else offset)
    if match := re.fullmatch(r"tzoffset\(.*, (-?[\d.]+)\)", name):
        return datetime.timezone(datetime.timedelta(seconds=float(match[1])))
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    if name == "tzutc()":
        return datetime.UTC
    if name in ("tzlocal()", "tzfile('/etc/localtime')"):
        return "tzlocal()"
    key = r"[\w+-]+(?:/[\w+-]+){0,3}"
    if match := re.fullmatch(rf"tzfile\('(?:.*/zoneinfo[^/]*/)?({key})'\)", re.sub(r"\\+", "/", name[:1000])):
        return f"dateutil/{match[1]}"
    if name.startswith(("tzfile(", "tzwin(", "tzwinlocal(")):  # a zone that only the writer's machine knows
        return datetime.UTC
    if re.fullmatch(key, name):
        return name
    raise ValueError(f"the time zone {name!r:.60} is not known")
