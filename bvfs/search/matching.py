"""Running a pattern with the system's grep, so that every dialect and locale rule is its own.

Bytes reach it through memory and pipes, never through the disk.
"""

import errno
import os
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import IO, NamedTuple

from bvfs.content.coding import Bytes
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown

_FILES = "/proc/self/fd/"


class Pattern(NamedTuple):
    text: bytes
    fixed: bool = False
    ignore_case: bool = False
    names_only: bool = False  # A file that matches gives one empty line, numbered 0.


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
    with _memory_file() as output:
        process = _start(pattern, [], output)
        _, complaint = process.communicate()
    if process.returncode not in (0, 1):
        raise BadPattern(complaint)


def match_each(pattern: Pattern, files: dict[bytes, bytes]) -> dict[bytes, list[Line]]:
    """The matching lines of each of a few hundred files, under the same keys."""
    if not files:
        return {}
    with ExitStack() as stack:
        found: dict[int, list[Line]] = {}
        for data in files.values():
            file = stack.enter_context(_memory_file())
            file.write(data)
            file.flush()
            found[file.fileno()] = []
        output = stack.enter_context(_memory_file())
        _finish(_start(pattern, list(found), output))
        for name, line in _printed(pattern, output):
            found[int(name.removeprefix(_FILES.encode()))].append(line)
    return dict(zip(files, found.values(), strict=True))


def match_stream(pattern: Pattern, pieces: Iterable[Bytes]) -> Iterator[Line]:
    """The matching lines of one file of any size."""
    with _memory_file() as output:
        process = _start(pattern, [], output)
        assert process.stdin
        try:
            with suppress(BrokenPipeError):  # It has seen enough.
                process.stdin.writelines(pieces)
        finally:
            _finish(process)
        yield from (line for _, line in _printed(pattern, output))


def _memory_file() -> IO[bytes]:
    return open(os.memfd_create("grep"), "w+b")


def _start(pattern: Pattern, files: list[int], output: IO[bytes]) -> "subprocess.Popen[bytes]":
    flags = "-IHn" + ("F" if pattern.fixed else "E")
    flags += ("i" if pattern.ignore_case else "") + ("l" if pattern.names_only else "")
    command: list[str | bytes] = ["grep", flags, "-e", pattern.text]
    command += [f"{_FILES}{fd}" for fd in files]
    pipe = subprocess.PIPE
    try:
        return subprocess.Popen(command, stdin=pipe, stdout=output, stderr=pipe, pass_fds=files)
    except FileNotFoundError:
        raise BvfsError(errno.ENOENT, "There is no `grep` on PATH", "Install GNU grep") from None
    except ValueError:
        raise BadPattern(b"it holds a NUL byte") from None


def _finish(process: "subprocess.Popen[bytes]") -> None:
    _, complaint = process.communicate()
    if process.returncode not in (0, 1):
        reason = shown(complaint.strip()) or f"status {process.returncode}"
        raise BvfsError(errno.ECHILD, f"grep failed: {reason}", "Try a simpler pattern")


def _printed(pattern: Pattern, output: IO[bytes]) -> Iterator[tuple[bytes, Line]]:
    output.seek(0)
    for printed in output:
        if pattern.names_only:
            yield printed[:-1], Line(0, b"")
        else:
            name, number, text = printed[:-1].split(b":", 2)
            yield name, Line(int(number), text)
