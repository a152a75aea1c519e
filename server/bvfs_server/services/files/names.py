"""Other names, for a file whose own is taken."""

import re
from collections.abc import Callable
from itertools import count

from bvfs.model.limits import NAME_BYTES

# A number of two digits at most is taken for one of ours, and a year is not.
_FOLDER = re.compile(rb"(.+?)(?: \((\d\d?)\))?()", re.DOTALL)
_FILE = re.compile(rb"(.+?)(?: \((\d\d?)\))?((?:\.tar)?\.[^. ]{1,20}|)", re.DOTALL)


def first_free(name: bytes, is_taken: Callable[[bytes], object], *, is_folder: bool) -> bytes:
    """The name itself, or else `plan (2).txt` and so on, cut to fit."""
    parts = (_FOLDER if is_folder else _FILE).fullmatch(name)
    assert parts
    stem, numbers = parts[1], count(int(parts[2] or 1) + 1)
    while is_taken(name):
        ending = b" (%d)%s" % (next(numbers), parts[3])
        room = NAME_BYTES - len(ending)
        name = (
            stem if len(stem) <= room else stem[:room].decode(errors="ignore").encode()
        ) + ending
    return name
