"""Dates and times as a reader types them, in their own time zone, turned into WHENs."""

import time
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from bvfs_server.errors import Invalid

_YEARS = range(1970, 3000)
_known_zones = cache(available_timezones)


def day_start(day: str, zone: str) -> str:
    return _spelled(_midnight(_read(day).date(), zone))


def day_end(day: str, zone: str) -> str:
    return _spelled(_midnight(_read(day).date() + timedelta(days=1), zone) - timedelta(seconds=1))


def instants(typed: str, zone: str) -> list[str]:
    """The end of that minute, so that it includes the changes that pages show at that time.

    There are two if the clocks went back over it.
    """
    wall, local = _read(typed).replace(second=0, microsecond=0), zone_named(zone)
    tries = {wall.replace(tzinfo=local, fold=fold).astimezone(UTC) for fold in (0, 1)}
    found = sorted(each for each in tries if each.astimezone(local).replace(tzinfo=None) == wall)
    if not found:
        raise Invalid("That time never came where you are: the clocks jumped over it")
    now = datetime.fromtimestamp(time.time(), UTC)
    if found[0] > now:
        raise Invalid("That time has not come yet")
    ends = (min(each + timedelta(seconds=59), now) for each in found if each <= now)
    return list(map(_spelled, ends))


def _midnight(day: date, zone: str) -> datetime:
    """If the clocks jump over it, this is the instant of the jump."""
    return datetime(day.year, day.month, day.day, tzinfo=zone_named(zone)).astimezone(UTC)


def _read(typed: str) -> datetime:
    try:
        found = datetime.fromisoformat(typed)
    except ValueError:
        raise Invalid("That is not a date", "Write it like 2024-03-31 14:30") from None
    if found.tzinfo or found.year not in _YEARS:
        raise Invalid("That date is too long ago or too far off, or has a time zone of its own")
    return found


def zone_named(name: str) -> tzinfo:
    """With no script, a form has none."""
    if name and name not in _known_zones():
        raise Invalid("The server does not know your time zone")
    return ZoneInfo(name) if name else UTC


def _spelled(instant: datetime) -> str:
    return f"{instant:%Y-%m-%dT%H:%M:%SZ}"
