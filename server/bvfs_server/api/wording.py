"""What others are told of an error. A page shows the words of a `PlainError`, and of no other."""

import errno
import logging
import os

from bvfs.model.errors import BvfsError, Damaged, DiskFull, PlainError, Refused
from bvfs.model.text import quoted
from bvfs.stores.protocol import StoreError, StoreRefused, StoreUnavailable
from bvfs_server.errors import Unavailable

log = logging.getLogger(__name__)

_TELL = "Tell whoever runs the server"
_RETRY = "Try again soon. If this goes on, tell whoever runs the server"
_ABOUT_A_NAME = {
    errno.ENOENT: "{} does not exist",
    errno.EEXIST: "{} already exists",
    errno.EISDIR: "{} is a folder",
    errno.ENOTDIR: "{} is not a folder",
    errno.ENOTEMPTY: "{} is a folder that is not empty",
    errno.ENAMETOOLONG: "The name {} is too long",
    errno.ESTALE: "{} has changed meanwhile",
    errno.ELOOP: "{} leads through too many symbolic links",
}
_IN_GENERAL = {
    errno.ENOENT: "There is nothing at this address",
    errno.EINVAL: "This address or form is incomplete or out of date",
    errno.ESTALE: "This page is out of date",
    errno.ENODATA: "Some of what this needs is no longer kept",
}


class _Veiled(PlainError):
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
    """For a page, whose reader knows no command line."""
    error = public(error)
    if not isinstance(error, PlainError):
        return BvfsError(error.errno, _IN_GENERAL.get(error.errno, "This cannot be done"))
    cause = error.plain_cause
    if isinstance(error, Refused):
        name = quoted(os.fsdecode(error.name).removeprefix("/") or "Files")
        cause = _ABOUT_A_NAME.get(error.errno, "This cannot be done to {}").format(name)
    return BvfsError(error.errno, cause, error.plain_step)


def sentence(error: BvfsError) -> str:
    """All that a page says of an error, such as that of one item among several."""
    return str(plain(error))
