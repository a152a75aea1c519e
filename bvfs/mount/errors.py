"""The guard around every handler: whatever goes wrong, the mount stays up."""

import errno
import logging
from collections.abc import Awaitable, Callable, Coroutine
from functools import wraps
from typing import Any, TypeVar, TypeVarTuple

from pyfuse3 import FUSEError

from bvfs.model.errors import BvfsError
from bvfs.vault.health import as_fault

log = logging.getLogger(__name__)
T = TypeVar("T")
Args = TypeVarTuple("Args")


def answering(
    handler: Callable[[*Args], Awaitable[T]],
) -> Callable[[*Args], Coroutine[Any, Any, T]]:
    @wraps(handler)
    async def guarded(*arguments: *Args) -> T:
        try:
            return await handler(*arguments)
        except FUSEError:
            raise
        except BvfsError as error:
            if error.errno == errno.EIO:
                log.error("%s failed: %s", handler.__name__, error)
            raise FUSEError(error.errno) from None
        except Exception as error:  # If it escaped, pyfuse3 would end the mount.
            log.exception("%s failed", handler.__name__)
            code = as_fault(error).errno
            raise FUSEError(code if code in (errno.ENOSPC, errno.EDQUOT) else errno.EIO) from None

    return guarded
