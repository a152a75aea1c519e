"""Another name, for a file whose own is taken."""

import re
from collections.abc import Callable
from itertools import count

from bvfs.namespace import groups, paths

# A number of two digits at most is taken for one of ours, and a year is not.
_NUMBERED = re.compile(rb"(.+) \((\d\d?)\)(\.[^.]*|)", re.DOTALL)


def first_free(name: bytes, is_taken: Callable[[bytes], bool], *, is_folder: bool) -> bytes:
    """The name itself, or else `plan (2).txt` and so on, clear of any database's logs."""
    if not is_taken(name):
        return name
    parts = _NUMBERED.fullmatch(name)
    plain, numbers = (parts[1] + parts[3], count(int(parts[2]) + 1)) if parts else (name, count(2))
    while any(map(is_taken, groups.members(name))):
        name = paths.marked(plain, b" (%d)" % next(numbers), is_file=not is_folder)
    return name
