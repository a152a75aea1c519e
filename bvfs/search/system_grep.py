"""Running a pattern with the system's grep, so that every dialect and locale rule is its own.

Bytes reach it through memory, never through the disk.
"""

import errno
import os
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import NamedTuple

from bvfs.content.coding import Bytes
from bvfs.model.disk import memory_file, write_all
from bvfs.model.errors import BvfsError
from bvfs.model.limits import GREPPED_LINE_BYTES, MIB
from bvfs.model.text import shown
from bvfs.model.units import format_size

PART_BYTES = 4 * MIB
_FILES = "/proc/self/fd/"


class Pattern(NamedTuple):
    text: bytes
    fixed: bool = False
    ignore_case: bool = False
    names_only: bool = False  # A file that matches gives just one line, which is empty.


class Line(NamedTuple):
    number: int
    text: bytes


class BadPattern(BvfsError):
    def __init__(self, complaint: bytes) -> None:
        reason = shown(complaint.strip().rpartition(b"grep: ")[2])
        next_step = "Write it as for `grep -E`, or give -F to take it literally"
        super().__init__(errno.EINVAL, f"The pattern cannot be used: {reason}", next_step)


def check(pattern: Pattern) -> None:
    """Raises BadPattern."""
    ended = _run(pattern, [])
    if ended.returncode not in (0, 1):
        raise BadPattern(ended.stderr)


def match_each(pattern: Pattern, files: dict[bytes, bytes]) -> dict[bytes, list[Line]]:
    """The matching lines of each of a few hundred files, under the same keys."""
    if not files:
        return {}
    found: dict[int, list[Line]] = {}
    with ExitStack() as stack:
        for data in files.values():
            fd = memory_file("grep")
            stack.callback(os.close, fd)
            write_all(fd, data, 0)
            found[fd] = []
        ended = _run(pattern, list(found))
    if ended.returncode not in (0, 1):
        reason = shown(ended.stderr.strip()) or f"status {ended.returncode}"
        raise BvfsError(errno.ECHILD, f"grep failed: {reason}", "Try a simpler pattern")
    for printed in ended.stdout.split(b"\n")[:-1]:
        name, number, text = (printed, b"0", b"") if pattern.names_only else printed.split(b":", 2)
        found[int(name[len(_FILES) :])].append(Line(int(number), text))
    return dict(zip(files, found.values(), strict=True))


def match_stream(pattern: Pattern, pieces: Iterable[Bytes]) -> Iterator[Line]:
    """The matching lines of one file of any size."""
    before = 0
    for part in _whole_lines(pieces):
        [lines] = match_each(pattern, {b"": part}).values()
        yield from (Line(before + number, text) for number, text in lines)
        if lines and pattern.names_only:
            return
        before += part.count(b"\n")


def _whole_lines(pieces: Iterable[Bytes]) -> Iterator[bytes]:
    """Parts that end where a line does. As for grep, a NUL byte ends the text."""
    part = bytearray()
    for piece in pieces:
        new = len(part)
        part += piece
        if part.find(0, new) >= 0:
            break
        if len(part) > GREPPED_LINE_BYTES and part.find(b"\n", 0, GREPPED_LINE_BYTES + 1) < 0:
            cause = f"It has a line of more than {format_size(GREPPED_LINE_BYTES)}"
            raise BvfsError(errno.EFBIG, cause, "Search it with `grep` in a mount")
        if len(part) >= PART_BYTES and (end := part.rfind(b"\n", new) + 1):
            yield bytes(part[:end])
            del part[:end]
    yield bytes(part)


def _run(pattern: Pattern, files: list[int]) -> "subprocess.CompletedProcess[bytes]":
    flags = "-IHn" + ("F" if pattern.fixed else "E")
    flags += ("i" if pattern.ignore_case else "") + ("l" if pattern.names_only else "")
    command: list[str | bytes] = ["grep", flags, "-e", pattern.text]
    command += [f"{_FILES}{fd}" for fd in files]
    try:
        return subprocess.run(command, input=b"", capture_output=True, pass_fds=files)
    except FileNotFoundError:
        raise BvfsError(errno.ENOENT, "There is no `grep` on PATH", "Install GNU grep") from None
    except ValueError:
        raise BadPattern(b"it holds a NUL byte") from None
