"""Errors that users meet. Each carries an errno, the cause and the next step."""

import errno
import errno as codes
import os
import shlex
import sys

from bvfs.model.text import shown

_FULL = errno.ENOSPC, errno.EDQUOT


class BvfsError(Exception):
    def __init__(self, errno: int, cause: str, next_step: str = "") -> None:
        super().__init__(f"{cause}. {next_step}." if next_step else f"{cause}.")
        self.errno, self.cause, self.next_step = errno, cause, next_step


class PlainError(BvfsError):
    """Its cause and next step suit someone who knows no command line, so a page may show them.

    The command line and the APIs get `detail` and `hint` in their places, if there are such.
    """

    def __init__(
        self, errno: int, cause: str, next_step: str = "", *, detail: str = "", hint: str = ""
    ) -> None:
        super().__init__(errno, detail or cause, hint or next_step)
        self.plain_cause, self.plain_step = cause, next_step


class Refused(PlainError):
    """What Linux answers with this errno, about this name or path."""

    def __init__(self, errno: int, name: bytes | str, next_step: str = "", hint: str = "") -> None:
        detail, self.name = f"{shown(name)}: {os.strerror(errno)}", name
        super().__init__(errno, "This cannot be done", next_step, detail=detail, hint=hint)


class Damaged(BvfsError):
    def __init__(self, cause: str) -> None:
        super().__init__(codes.EIO, cause, "Run `bvfs check --data` to list the damaged files")


class Gone(PlainError):
    """It is about a part of the past that was forgotten."""

    def __init__(
        self, cause: str, next_step: str = "", *, detail: str = "", hint: str = ""
    ) -> None:
        super().__init__(codes.ENODATA, cause, next_step, detail=detail, hint=hint)


class NewerFormat(BvfsError):
    def __init__(self, what: str, found: int, known: int, otherwise: str = "") -> None:
        cause = (
            f"{what} comes from a newer release of bvfs: it has format {found}, "
            f"and this release reads up to format {known}"
        )
        super().__init__(codes.ENOTSUP, cause, f"Upgrade bvfs{otherwise}")


class AboutPath(BvfsError):
    """Its cause has a path from the vault's root, between `lead` and `rest`."""

    def __init__(self, errno: int, lead: str, path: bytes, rest: str, next_step: str) -> None:
        super().__init__(errno, f"{lead}{shown(path)}{rest}", next_step)
        self._lead, self._path, self._rest = lead, path, rest

    def seen_from(self, folder: bytes) -> BvfsError:
        path = os.path.relpath(self._path, folder) if self._path.startswith(b"/") else self._path
        return BvfsError(self.errno, f"{self._lead}{shown(path)}{self._rest}", self.next_step)


class OpenForWriting(AboutPath):
    def __init__(self, path: bytes | None) -> None:
        how = "Close the program that has it open, and try again"
        super().__init__(codes.EBUSY, "", path or b"A deleted file", " is open for writing", how)


class DiskFull(BvfsError):
    def __init__(self) -> None:
        super().__init__(codes.ENOSPC, "The disk that holds the vault is full", "Free some space")


def how_to_install(extra: str) -> str:
    """It names this Python, since another one's pip would look for bvfs in the index."""
    return f"Run `{shlex.quote(sys.executable)} -m pip install 'bvfs[{extra}]'`"


def explained(error: BvfsError | OSError) -> BvfsError:
    """The same fault, in the form that front ends show."""
    if isinstance(error, BvfsError):
        return error
    cause = error.strerror or str(error)
    if isinstance(error.filename, bytes | str | os.PathLike):
        cause = f"{shown(os.fspath(error.filename))}: {cause}"
    return BvfsError(error.errno or codes.EIO, cause)


class Shortage:
    """A context that swallows a lack of room in a disk or a store. Afterwards it tells of one."""

    _met = False

    def __enter__(self) -> "Shortage":
        return self

    def __exit__(self, _kind: object, error: object, _traceback: object) -> bool:
        self._met = isinstance(error, BvfsError | OSError) and error.errno in _FULL
        return self._met

    def __bool__(self) -> bool:
        return self._met
