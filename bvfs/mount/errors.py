"""The guard around every handler: whatever goes wrong, the mount stays up."""

import errno
import logging
from collections.abc import Awaitable, Callable, Coroutine
from functools import wraps
from typing import Any, TypeVar, TypeVarTuple

from pyfuse3 import FUSEError

from bvfs.model.errors import BvfsError, Gone
from bvfs.vault.health import as_fault

log = logging.getLogger(__name__)
T = TypeVar("T")
Args = TypeVarTuple("Args")
# These say ENODATA of what is gone: ENOENT would let a program conclude that it never was. In reply
# to others, programs would take ENODATA for an attribute's absence.
_ON_NAMES = "lookup", "opendir", "readdir"


def answering(
    handler: Callable[[*Args], Awaitable[T]],
) -> Callable[[*Args], Coroutine[Any, Any, T]]:
    name = getattr(handler, "__name__", repr(handler))  # A `partial` has none.

    @wraps(handler)
    async def guarded(*arguments: *Args) -> T:
        try:
            return await handler(*arguments)
        except Exception as error:  # If it escaped, pyfuse3 would end the mount.
            raise FUSEError(errno_of(error, name)) from None

    return guarded


def errno_of(error: Exception, request: str) -> int:
    """What the caller is told. The log gets the rest, if the fault is not the caller's."""
    if isinstance(error, FUSEError):
        return error.errno
    if isinstance(error, BvfsError):
        is_gone = isinstance(error, Gone)
        code = errno.EIO if is_gone and request not in _ON_NAMES else error.errno
        if is_gone or code == errno.EIO:
            log.error("%s failed: %s", request, error)
        return code
    log.error("%s failed", request, exc_info=error)
    code = as_fault(error).errno
    return code if code in (errno.ENOSPC, errno.EDQUOT) else errno.EIO
