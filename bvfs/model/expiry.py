"""The ways to say when something is to end: after an age, at a date, or never."""

import errno
from datetime import date, datetime, time, tzinfo

from bvfs.model.errors import PlainError
from bvfs.model.text import shown
from bvfs.model.units import LARGEST, SECOND, match_age

NEVER = LARGEST
_HOW = "Write it like 7 days, 2031-03-31 or never"


def parse_lifetime(text: str, zone: tzinfo, now: int) -> int:
    """The nanoseconds from `now` until the end, or `NEVER`."""
    if text.strip().lower() == "never":
        return NEVER
    end = match_end(text, zone)
    lifetime = int(end.timestamp()) * SECOND - now if end else match_age(text)
    if lifetime is None:
        cause = f"'{shown(text)}' is neither an age nor a date that exists"
        raise PlainError(errno.EINVAL, cause, _HOW)
    if lifetime <= 0 or text.strip().lower().endswith(" ago"):
        raise PlainError(errno.EINVAL, f"'{shown(text)}' is not in the future", _HOW)
    return min(lifetime, NEVER)


def match_end(text: str, zone: tzinfo | None) -> datetime | None:
    """None unless it is a date. A day means its last second. With no `zone`, it is local."""
    try:
        try:
            end = datetime.combine(date.fromisoformat(text.strip()), time(23, 59, 59, fold=1))
        except ValueError:
            end = datetime.fromisoformat(text.strip())
        return end if end.tzinfo else end.replace(tzinfo=zone) if zone else end.astimezone()
    except (ValueError, OverflowError):
        return None
