"""Activities: who made a change, and by which command."""

import errno
import os
import pwd
import re
import secrets
from contextvars import ContextVar
from functools import lru_cache
from typing import NamedTuple

from bvfs.model.errors import BvfsError

NAME_CHARACTERS = 200
ID_BITS = 63
NOBODY = -1  # As an id, it has the stretches that are forgotten altogether.
ID_DIGITS, SHORT_DIGITS = 16, 8
IN_PART = "in part"  # The name of an undo that was given only some paths, or has not finished.
ADOPTION = "adoption"  # The name of what `mount --adopt` does.
TOGETHER = "several programs"  # The name of what they wrote to one database by turns.
_HOLD = "running-exec-"

program = ContextVar("program", default="bvfs")  # A front end sets it for a command or a request.


class Activity(NamedTuple):
    """One command's changes. It has no arguments or environment, since those hold secrets."""

    id: int  # Random, so that it stays the same when it is synced.
    author: str
    program: str  # Empty if it is not known.
    name: str | None = None
    undoes: int | None = None


def begin(
    author: str, program: str, name: str | None = None, undoes: int | None = None
) -> Activity:
    return Activity(secrets.randbits(ID_BITS), author, program, name, undoes)


def own(program: str) -> Activity:
    """For work that this process does by itself."""
    return begin(author_of(os.geteuid()), program)


def checked(by: Activity) -> Activity:
    """For one that a user named, or that another process sent."""
    if any(number >> ID_BITS for number in (by.id, by.undoes or 0)):
        raise BvfsError(errno.EINVAL, "An activity's id is out of range")
    for text in by.program, by.name or "":
        if len(text) > NAME_CHARACTERS or re.search("[\0\ud800-\udfff]", text):
            cause = f"An activity's name is text of at most {NAME_CHARACTERS} characters"
            raise BvfsError(errno.EINVAL, cause, "Pick another name")
    return by


def spelled(activity: int) -> str:
    return f"{activity:0{ID_DIGITS}x}"


def hold_of(activity: int) -> str:
    """The name of the snapshot that keeps the start of a running `bvfs exec`."""
    return _HOLD + spelled(activity)


def held_by(snapshot: str) -> int | None:
    """The activity whose hold has this name. None for a user's own snapshot."""
    match = re.fullmatch(f"{_HOLD}([0-7][0-9a-f]{{{ID_DIGITS - 1}}})", snapshot)
    return int(match[1], 16) if match else None


@lru_cache(1024)
def author_of(uid: int) -> str:
    try:
        return os.fsencode(pwd.getpwuid(uid).pw_name).decode(errors="replace")
    except KeyError:
        return str(uid)
