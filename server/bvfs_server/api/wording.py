"""What others are told of an error. Errors are written for operators and the command line."""

import errno
import logging
import os
import re

from bvfs.model.errors import BvfsError, Damaged, DiskFull
from bvfs.stores.protocol import StoreError, StoreRefused, StoreUnavailable
from bvfs_server.errors import Unavailable

log = logging.getLogger(__name__)

_TELL = "Tell whoever runs the server"
_RETRY = "Try again soon. If this goes on, tell whoever runs the server"
# The words of programs and their makers: commands, options, variables, routes, and our own terms.
_TECHNICAL = re.compile(
    r"`|(?<!\S)--\w|@\d|\b[A-Z]+_[A-Z_]+\b|openapi|bvfs-server"
    r"|\b(?:ETag|cursor|node|seq|catalog|client)s?\b"
)
# A cause must quote any name that is neither a whole path nor an address.
_USERS_TEXT = re.compile(r"(?<!\w)'.*'|“.*”|(?<!\S)/.*|\S+@\w\S*")
_TENANT = re.compile(rf"({_USERS_TEXT.pattern})|\btenant")
_ABOUT_A_NAME = {
    errno.ENOENT: "{} does not exist",
    errno.EEXIST: "{} already exists",
    errno.EISDIR: "{} is a folder",
    errno.ENOTDIR: "{} is not a folder",
    errno.ENOTEMPTY: "{} is a folder that is not empty",
    errno.ENAMETOOLONG: "The name {} is too long",
    errno.ESTALE: "{} has changed meanwhile",
}
_IN_GENERAL = {
    errno.ENOENT: "There is nothing at this address",
    errno.EINVAL: "This address or form is incomplete or out of date",
    errno.ESTALE: "This page is out of date",
}


class _Veiled(BvfsError):
    """It stands for a fault of the server, which the log has."""


def public(error: BvfsError) -> BvfsError:
    """For any caller, with the same errno. Only the log learns of disks, stores and databases."""
    if isinstance(error, _Veiled) or not (words := _fault(error)):
        return error
    log.warning("%s", error)
    return _Veiled(error.errno, *words)


def _fault(error: BvfsError) -> tuple[str, str] | None:
    is_of_machine = isinstance(error.__cause__, OSError)
    if error.errno == errno.EREMOTEIO:
        return "This has taken effect, but is not in the store, so a recovery may undo it", _TELL
    if error.errno == errno.ENOSPC and (is_of_machine or isinstance(error, StoreError | DiskFull)):
        return "The server's storage is full", _TELL
    if isinstance(error, StoreUnavailable | StoreRefused):
        return "The server cannot reach its storage", _RETRY
    if isinstance(error, Unavailable):
        return "A part of the server is not answering", _RETRY
    if isinstance(error, Damaged | StoreError):
        return "Some of the data on the server is damaged", _TELL
    if isinstance(error.__cause__, ImportError):
        return error.cause, _TELL
    if error.errno == errno.EIO or is_of_machine:
        return "The server failed", _RETRY
    return None


def plain(error: BvfsError) -> BvfsError:
    """For a page, whose reader knows no command line. Advice that they cannot follow is cut."""
    error = public(error)
    name = error.cause.removesuffix(f": {os.strerror(error.errno)}")
    if name != error.cause:
        cause = _ABOUT_A_NAME.get(error.errno, "This cannot be done to {}")
        cause = cause.format(f"“{name.removeprefix('/') or 'Files'}”")
    elif _is_technical(error.cause):
        cause = _IN_GENERAL.get(error.errno, "This cannot be done")
    else:
        cause = _in_everyday_terms(error.cause)
    sentences = (
        ", or ".join(way for way in sentence.split(", or ") if not _TECHNICAL.search(way))
        for sentence in error.next_step.split(". ")
    )
    next_step = ". ".join(each[0].upper() + each[1:] for each in sentences if each)
    return BvfsError(error.errno, cause, _in_everyday_terms(next_step))


def sentence(error: BvfsError) -> str:
    """All that a page says of an error, such as that of one item among several."""
    return str(plain(error))


def _is_technical(cause: str) -> bool:
    return bool(_TECHNICAL.search(_USERS_TEXT.sub("", cause)))


def _in_everyday_terms(text: str) -> str:
    return _TENANT.sub(lambda found: found[1] or "organisation", text)
