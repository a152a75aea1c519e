"""Opening and closing folders."""

import pyfuse3
from pyfuse3 import RequestContext

from bvfs.mount.errors import answering
from bvfs.mount.listings import Listing
from bvfs.mount.live.state import State, live


class Folders(State):
    @live
    async def opendir(self, inode: int, caller: RequestContext) -> int:
        await self._stand_in_for_syncfs(caller)
        return self.open_folder(inode)[0]

    def open_folder(self, inode: int) -> tuple[int, bool]:
        """A handle, and whether the kernel may keep the listing that it has."""
        folder, number = self._node(inode), next(self._numbers)
        self._listings[number] = Listing(self._rows)
        return number, self._cached.may_keep(folder)

    def listing(self, number: int) -> Listing:
        return self._listings[number]

    def close_folder(self, number: int) -> None:
        self.barrier.released(number)
        del self._listings[number]

    async def readdir(self, number: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        """Of a view. `mount/open_folders.py` answers this and the next for the live tree."""
        await self.views.readdir(number, offset, token)

    async def releasedir(self, number: int) -> None:
        await self.views.releasedir(number)

    @answering
    async def fsyncdir(self, _number: int, _: bool) -> None:
        await self._syncing(self._vault.make_durable)
