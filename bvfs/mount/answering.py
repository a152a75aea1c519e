"""The guard around every handler: whatever goes wrong, the mount stays up."""

import errno
import logging
from collections.abc import Awaitable, Callable, Coroutine
from functools import wraps
from typing import Any, TypeVar, TypeVarTuple, cast

from pyfuse3 import FUSEError

from bvfs.model.errors import BvfsError
from bvfs.vault.ledger import as_fault
from bvfs.views.view import FIRST_INODE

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
            if _is_about_a_view(error):
                adapter, *rest = cast(tuple[Any, ...], arguments)
                if views := getattr(adapter, "views", None):
                    return cast(T, await views.answer(handler.__name__, *rest))
            log.exception("%s failed", handler.__name__)
            code = as_fault(error).errno
            raise FUSEError(code if code in (errno.ENOSPC, errno.EDQUOT) else errno.EIO) from None

    return guarded


def _is_about_a_view(error: Exception) -> bool:
    """The live tree's tables lack a view's numbers, so its handlers need spend no test on them."""
    key = error.args[0] if isinstance(error, KeyError) else None
    return isinstance(key, int) and key >= FIRST_INODE
