"""Writing a new file past the kernel's page cache.

That spares a copy of every byte, a `getxattr` for each file, and the split of each write that
ends inside a page. It is for handles that only write, so none of them can be mapped. Not every
kernel drops the pages that other handles have cached meanwhile, so that is done here.
"""

import os

from bvfs.mount.inodes import invalidate_pages
from bvfs.vault.write.open_files import Handle


def begin(handle: Handle, inode: int, flags: int) -> bool:
    """Whether the handle that made a file bypasses the cache. A log is read as it grows."""
    if flags & (os.O_ACCMODE | os.O_APPEND) == os.O_WRONLY:
        handle.direct_inode = inode
    return bool(handle.direct_inode)


async def drop_pages(handle: Handle) -> None:
    """Call it after a direct write to a file that is `cached`, before replying."""
    handle.file.cached = False
    await invalidate_pages(handle.direct_inode)
