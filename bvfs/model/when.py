"""WHEN: the ways to spell a past moment, other than a snapshot's name."""

import errno
import re
import time
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.text import shown
from bvfs.model.units import LARGEST, SECOND, format_time, match_age


@dataclass(frozen=True)
class AtSeq:
    seq: int


@dataclass(frozen=True)
class AtTime:
    ns: int
    """Changes made at this nanosecond or earlier count."""


_EPOCH = datetime(1970, 1, 1)
_DAY_SECONDS = 86_400
_ZONE = r"(?: ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d){0,2}))?"
_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
_DATE = r"(?P<year>\d{4})[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)"
_CLOCK = rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d){_FRACTION})?{_ZONE}"
_BARE_DATE = r"(?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)"
_BARE_CLOCK = rf"(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d){_FRACTION})?{_ZONE}"
_SPELLINGS = (
    rf"{_DATE}(?:[t ]{_CLOCK})?",
    rf"(?P<word>today|yesterday)(?: (?:at )?{_CLOCK})?",
    _CLOCK,
    rf"{_BARE_DATE}(?:t{_BARE_CLOCK})?",
)
_YEAR_LAST = rf"(?:\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?/\d\d?(?:/\d\d)?)(?:[t ]{_CLOCK})?"

_Fields = dict[str, str | None]


def parse_when(text: str, now_ns: int, *, start: bool = False) -> AtSeq | AtTime | None:
    """The moment that `text` spells, or None if it may be a snapshot's name.

    A day means its end. A time of day means the end of its second, so a time that `format_time`
    printed for a change includes that change. A day or a second that is still running ends at
    `now_ns`. Whether the vault has such a moment is for the caller to say.

    With `start`, a day or a second means its beginning instead.
    """
    spelling = " ".join(text.lower().split())
    if not spelling.isascii():
        return None
    if spelling == "now":
        return AtTime(now_ns)
    if re.fullmatch(r"@\d+", spelling):
        if len(spelling) > 20 or int(spelling[1:]) > LARGEST:
            cause = f"'{shown(text)}' is too large for a seq"
            raise BvfsError(errno.EINVAL, cause, "Find a change's seq with `bvfs log`")
        return AtSeq(int(spelling[1:]))
    if (age := match_age(spelling)) is not None:
        return AtTime(now_ns - age)
    for pattern in _SPELLINGS:
        if match := re.fullmatch(pattern, spelling):
            try:
                first, end = _span(text, match.groupdict(), now_ns)
            except (ValueError, OverflowError) as error:
                raise _bad(text, f"is not a real date or time: {error}") from None
            return AtTime(first if start else now_ns if first <= now_ns < end else end - 1)
    if re.fullmatch(_YEAR_LAST, spelling):
        raise _bad(text, "is ambiguous: countries differ on whether the day or the month is first")
    return None


def _span(text: str, fields: _Fields, now_ns: int) -> tuple[int, int]:
    """The first nanosecond of what was stated, and the first one after it."""
    if fields.get("year"):
        day = date(*_numbers(fields, "year", "month", "day"))
    else:
        day = date.fromtimestamp(now_ns // SECOND)
        day -= timedelta(days=fields.get("word") == "yesterday")
    midnight = (day - _EPOCH.date()).days * _DAY_SECONDS
    if not fields["hour"]:
        return _day_start(midnight) * SECOND, _day_start(midnight + _DAY_SECONDS) * SECOND
    wall = midnight + _clock_seconds(*_numbers(fields, "hour", "minute", "second"))
    second = wall - _offset(fields["zone"]) if fields["zone"] else _only_instant(text, wall)
    fraction = (fields["fraction"] or "")[:9]
    start = second * SECOND + int(fraction.ljust(9, "0"))
    return start, second * SECOND + int(fraction.ljust(9, "9")) + 1


def _numbers(fields: _Fields, *names: str) -> list[int]:
    return [int(fields[name] or 0) for name in names]


def _clock_seconds(hour: int, minute: int = 0, second: int = 0) -> int:
    return (_EPOCH.replace(hour=hour, minute=minute, second=second) - _EPOCH).seconds


def _offset(zone: str) -> int:
    if zone.isalpha():
        return 0
    seconds = _clock_seconds(*map(int, re.findall(r"\d\d", zone)))
    return -seconds if zone.startswith("-") else seconds


def _only_instant(text: str, wall: int) -> int:
    instants = _instants(wall)
    if not instants:
        cause = "never came in this time zone: the clocks jumped over it"
        raise _bad(text, cause, "Give a time before or after the jump, or add an offset")
    if len(instants) > 1:
        choices = " or ".join(format_time(instant * SECOND) for instant in instants)
        raise _bad(text, "came twice in this time zone: the clocks went back", f"Write {choices}")
    return instants[0]


def _day_start(midnight: int) -> int:
    """The second at which the day before is over for good, even if the clocks change then."""
    if last_seconds := _instants(midnight - 1):
        return last_seconds[-1] + 1
    return midnight - _local_offset(midnight + _DAY_SECONDS)


def _instants(wall: int) -> list[int]:
    """The seconds since the epoch at which the local clock showed `wall`: none, one or two."""
    offsets = {_local_offset(wall + shift) for shift in (-_DAY_SECONDS, 0, _DAY_SECONDS)}
    return sorted(wall - offset for offset in offsets if _local_offset(wall - offset) == offset)


def _local_offset(second: int) -> int:
    return time.localtime(second).tm_gmtoff


def _bad(
    text: str, fault: str, next_step: str = "Write it like 2024-03-31 or 2024-03-31T14:30"
) -> BvfsError:
    return PlainError(errno.EINVAL, f"'{shown(text)}' {fault}", next_step)
