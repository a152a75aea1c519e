"""Sizes, ages and times, as users type and read them."""

import errno
import re
from datetime import UTC, datetime

from bvfs.model.errors import PlainError
from bvfs.model.text import shown

SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
LARGEST = 2**63 - 1
"""The largest size, age or seq: what the catalog's integers hold."""

_PREFIXES = "kmgtpe"
_AGE_UNITS = {
    name: length
    for names, length in {
        "s sec secs second seconds": SECOND,
        "m min mins minute minutes": MINUTE,
        "h hr hrs hour hours": HOUR,
        "d day days": DAY,
        "w week weeks": 7 * DAY,
        "mo month months": 30 * DAY,
        "y yr yrs year years": 365 * DAY,
    }.items()
    for name in names.split()
}
_NUMBER = r"([0-9]{1,30}(?:\.[0-9]{1,30})?|\.[0-9]{1,30})"
_SIZE = rf"{_NUMBER} *(?:([{_PREFIXES}])(i|ib|b)?|b|bytes?)?"
_AGE_PART = rf"{_NUMBER} *([a-z]+) *"


def parse_size(text: str) -> int:
    """Bytes. As in coreutils, `M` and `MiB` count in 1024s, and `MB` in 1000s."""
    match = re.fullmatch(_SIZE, text.strip().lower())
    if not match:
        cause = f"'{shown(text)}' is not a size"
        raise PlainError(errno.EINVAL, cause, "Write it like 512M, 10GiB or 1.5 GB")
    number, prefix, suffix = match.groups()
    power = _PREFIXES.index(prefix) + 1 if prefix else 0
    size = _times(number, (1000 if suffix == "b" else 1024) ** power)
    if size > LARGEST:
        raise PlainError(errno.EINVAL, f"The size '{shown(text)}' is too large", "Stay under 8 EiB")
    return size


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_size(size: int) -> str:
    if abs(size) < 1024:
        return f"{size} B"
    power = 1
    while round(abs(size) / 1024**power, 1) >= 1024 and power < len(_PREFIXES):
        power += 1
    return f"{size / 1024**power:.1f} {_PREFIXES[power - 1].upper()}iB"


def parse_age(text: str) -> int:
    """Nanoseconds in `0`, `10m`, `1h30m` or `3 days`. A month has 30 days, and a year 365."""
    age = 0 if text.strip() == "0" else match_age(text)
    if age is None:
        cause = f"'{shown(text)}' is not an age"
        raise PlainError(errno.EINVAL, cause, "Write it with a unit, like 90s, 10m, 24h or 3 days")
    return age


def match_age(text: str) -> int | None:
    """Like `parse_age`, but None for text that is not numbers with units."""
    spelling = text.strip().lower().removesuffix(" ago")
    if not re.fullmatch(f"(?:{_AGE_PART})+", spelling):
        return None
    parts = re.findall(_AGE_PART, spelling)
    if any(unit not in _AGE_UNITS for _, unit in parts):
        return None
    age = sum(_times(number, _AGE_UNITS[unit]) for number, unit in parts)
    if age > LARGEST:
        cause = f"The age '{shown(text)}' is too large"
        raise PlainError(errno.EINVAL, cause, "Stay under 292 years")
    return age


def format_time(ns: int, *, exact: bool = False) -> str:
    """The second that holds this moment, or the microsecond, in local ISO form with its offset."""
    seconds = ns // SECOND
    try:
        moment = datetime.fromtimestamp(seconds, UTC).replace(microsecond=ns % SECOND // 1000)
        return moment.astimezone().isoformat(timespec="microseconds" if exact else "seconds")
    except (OverflowError, ValueError, OSError):  # A file's time may lie outside years 1 to 9999.
        return f"1970-01-01T00:00:00+00:00 {seconds:+} s"


def _times(number: str, unit: int) -> int:
    """Multiply a decimal without a float's rounding."""
    whole, _, fraction = number.partition(".")
    return int(whole + fraction) * unit // int("1" + "0" * len(fraction))
