"""Time zones by name or by offset, whichever library made them."""

import datetime
import re
import zoneinfo
from functools import cache
from typing import Any


@cache
def _names() -> set[str]:
    return zoneinfo.available_timezones()


def _name_in(text: str) -> str | None:
    """The longest name of a zone that ends the text, which may be the path of the zone's file."""
    parts = re.split(r"[/\\]", text)
    return next((name for start in range(len(parts)) if (name := "/".join(parts[start:])) in _names()), None)


def describe(zone: datetime.tzinfo) -> Any:
    """A name; or else the offset in seconds, and what it is called."""
    for attribute in ("key", "zone", "_filename"):  # zoneinfo's, pytz's and dateutil's
        if name := _name_in(str(getattr(zone, attribute, ""))):
            return name
    moment = datetime.datetime(2000, 1, 1, tzinfo=zone)
    return [(moment.utcoffset() or datetime.timedelta()).total_seconds(), moment.tzname()]


def build(description: Any) -> Any:
    """The inverse of `describe`. Format 1 has a zone's `str()`, and one that says nothing of its offset gives UTC."""
    if isinstance(description, list):
        offset, name = datetime.timedelta(seconds=description[0]), description[1]
        plain = datetime.timezone(offset)
        return plain if name in (None, plain.tzname(None)) else datetime.timezone(offset, name)
    if name := _name_in(description.removeprefix("tzfile('").removesuffix("')")):
        return name
    if match := re.fullmatch(r"(?:UTC)?([-+])(\d\d):(\d\d)", description):
        return datetime.timezone(int(f"{match[1]}1") * datetime.timedelta(hours=int(match[2]), minutes=int(match[3])))
    if match := re.fullmatch(r"(tzoffset|pytz\.FixedOffset)\((?:.*, )?(-?\d+)\)", description):
        return datetime.timezone(datetime.timedelta(seconds=int(match[2]) * (1 if match[1] == "tzoffset" else 60)))
    return "UTC"
