"""The pyfuse3 adapter: each handler, in `live`, translates a request and calls the vault.

The kernel checks permissions. `flush` is left to answer ENOSYS, which spares a request on every
close, except where `locks.py` takes it.
"""

import errno
import os
from contextlib import AbstractContextManager, nullcontext

import pyfuse3
from pyfuse3 import FUSEError, RequestContext

from bvfs.control.enclosures import Enclosures
from bvfs.model.limits import NAME_BYTES
from bvfs.mount.calls import Calls
from bvfs.mount.errors import answering
from bvfs.mount.indexing import Indexing
from bvfs.mount.live.attributes import Attributes
from bvfs.mount.live.files import FileCalls
from bvfs.mount.live.folders import Folders
from bvfs.mount.live.names import Names
from bvfs.vault.disk_space import CHANGE_BYTES
from bvfs.vault.vault import Vault


class Adapter(Names, Attributes, FileCalls, Folders):
    supports_dot_lookup = False
    enable_writeback_cache = False

    def __init__(
        self, vault: Vault, indexing: Indexing, enclosures: Enclosures, *, xattrs: bool
    ) -> None:
        super().__init__(vault, indexing, enclosures, xattrs=xattrs)
        self.views.forks_of = self._sandbox_forks

    def own_calls(self, calls: Calls) -> AbstractContextManager[None]:
        """Add the calls that only this kind of mount answers. Serve the mount inside the result."""
        return nullcontext()

    def name_seconds(self, folder: int) -> int | None:
        """A limit on the time for which the kernel keeps the names in a folder."""
        return None

    def init(self) -> None:
        pass

    async def flush(self, *_: object) -> None:
        raise FUSEError(errno.ENOSYS)

    poll = access = flush

    @answering
    async def statfs(self, _: RequestContext) -> pyfuse3.StatvfsData:
        disk, stats = os.statvfs(self._vault.folder.path), pyfuse3.StatvfsData()
        available = self._vault.free_space()
        stats.f_bsize = stats.f_frsize = disk.f_frsize
        stats.f_blocks = disk.f_blocks
        stats.f_bfree = stats.f_bavail = available // disk.f_frsize
        if quota := self._vault.quota():
            size, used = quota
            stats.f_blocks = max(size // disk.f_frsize, 1)  # df hides a file system with none.
            stats.f_bfree = max(size - used, 0) // disk.f_frsize
            stats.f_bavail = min(stats.f_bavail, stats.f_bfree)
        stats.f_ffree = stats.f_favail = available // CHANGE_BYTES
        stats.f_files = stats.f_ffree + self._rows.last_inode
        stats.f_namemax = NAME_BYTES
        return stats
