"""Writing a new file past the kernel's page cache.

That spares a copy of every byte, a `getxattr` for each file, and the split of each write that
ends inside a page. It is for handles that only write, so none of them can be mapped. Not every
kernel drops the pages that other handles have cached meanwhile, so that is done here.
"""

import os

from bvfs.model.ids import NodeId
from bvfs.model.records import Node
from bvfs.mount.inodes import invalidate_pages


class Bypass:
    def __init__(self) -> None:
        self._handles: dict[int, Node] = {}
        self._cached: dict[NodeId, bool] = {}  # Whether the kernel may hold pages of each file.

    def begin(self, number: int, new: Node, flags: int) -> bool:
        """Whether the handle that made this file bypasses the cache. A log is read as it grows."""
        if flags & (os.O_ACCMODE | os.O_APPEND) != os.O_WRONLY:
            return False
        self._handles[number], self._cached[new.id] = new, False
        return True

    def end(self, number: int) -> None:
        if node := self._handles.pop(number, None):
            del self._cached[node.id]

    def has(self, number: int) -> bool:
        return number in self._handles

    def note_read(self, node: NodeId) -> None:
        if node in self._cached:
            self._cached[node] = True

    def leaves_stale_pages(self, number: int, node: NodeId) -> bool:
        """Note a write that was just made. If true, call `drop_pages` before replying."""
        if number not in self._handles:
            self.note_read(node)
            return False
        stale, self._cached[node] = self._cached[node], False
        return stale

    async def drop_pages(self, number: int) -> None:
        await invalidate_pages(self._handles[number].inode)
