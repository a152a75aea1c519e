"""The name of a conflict copy: `NAME (conflict DEVICE TIME).EXT`."""

import os
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import count

from bvfs.model.limits import CONFLICT_MARK, NAME_BYTES
from bvfs.model.units import SECOND

_EXTENSION_BYTES = 32


def candidates(name: bytes, device: str, time: int, *, is_file: bool = True) -> Iterator[bytes]:
    """The first that is free is the one to take. The time is in UTC, so all devices agree."""
    stem, extension = os.path.splitext(name)
    if not is_file or len(extension) > _EXTENSION_BYTES:
        stem, extension = name, b""
    label = f"{device} {datetime.fromtimestamp(time // SECOND, UTC):%Y-%m-%d %H%M%S}"
    for number in count(1):
        numbered = label if number == 1 else f"{label} {number}"
        ending = CONFLICT_MARK + numbered.encode() + b")" + extension
        room = NAME_BYTES - len(ending)
        yield (stem if len(stem) <= room else stem[:room].decode(errors="ignore").encode()) + ending
