"""Taking locks and entering groups on a `Device`, as its mount would."""

import os
from contextlib import asynccontextmanager

from bvfs.namespace import paths
from bvfs.replica.exclusion.locks import LockRequest


@asynccontextmanager
async def flocked(device, path, *, shared=False, wait=True, flags=os.O_RDONLY):
    """Gives the handle. The file is made if it is missing."""
    locks, handle = device.remote.exclusion.locks, await device.open(path, flags)
    try:
        await locks.acquire(LockRequest(handle, id(handle), not shared), device.by, wait=wait)
        yield handle
    finally:
        locks.close(handle)
        await device.files.release(handle)


async def enter_group(device, path):
    """What comes before each change to a name. The lease stays while this process works there."""
    groups = device.remote.exclusion.groups
    group = groups.coverage.group(*paths.place(device.rows, path))
    if group and not groups.enter(group, os.getpid()):
        await groups.wait_to_write(group, os.getpid())


def grants(device):
    return list(device.remote.exclusion.table.grants())
