"""Putting into the store what took a right away, so that `recover` cannot give the right back."""

import errno
import threading
from uuid import UUID

from bvfs.model.errors import BvfsError
from bvfs_server.errors import Busy
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server

_TURNS = threading.Semaphore(3)  # A backup takes three of the pool's connections.
_WAIT_SECONDS = 15


class NotStored(BvfsError):
    def __init__(self, why: str) -> None:
        cause = f"This has taken effect, but is not in the store, so a recovery may undo it: {why}"
        next_step = "Run `bvfs-server backup` once the fault is mended, or let the worker do so"
        super().__init__(errno.EREMOTEIO, cause, next_step)


def store(server: Server, *tenants: UUID) -> None:
    """Call it after the commit, with no session open, and before the change is acknowledged.

    The whole backup is brought up to date, since shares name nodes and seqs of the catalog.
    """
    if not _TURNS.acquire(timeout=_WAIT_SECONDS):
        raise NotStored(Busy().cause)
    failure = None
    try:
        for tenant in tenants:
            try:
                backups.refresh(server, tenant)
            except BvfsError as error:
                failure = error
    finally:
        _TURNS.release()
    if failure:
        raise NotStored(failure.cause) from failure
