"""The folder that is backed up: what it holds tonight, and whether all its disks are there."""

import errno
import os
from collections.abc import Callable, Sequence
from stat import S_ISDIR

from bvfs.commands import local_files, own_files
from bvfs.commands.local_files import LocalFile
from bvfs.control.mounts import mount_holding, mount_table
from bvfs.folder.layout import VaultFolder
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.scratch import compile_patterns
from bvfs.stores.urls import folder_of

_KERNELS_OWN = b"/proc", b"/sys"


class BackupSource:
    def __init__(
        self, vault: VaultFolder, top: bytes, excludes: Sequence[str], one_file_system: bool
    ) -> None:
        """`top` is a real path."""
        self.top, self._vault, self._status = top, vault, os.stat(top)
        if not S_ISDIR(self._status.st_mode):
            raise Refused(errno.ENOTDIR, top, "Give a folder, or use `bvfs put`")
        own_files.refuse_own(vault, top)
        if (holding := mount_holding(top)) and holding.vault == vault.path:
            cause = f"{shown(top)} is in the vault that it would be backed up to"
            raise BvfsError(errno.EINVAL, cause, "Use `bvfs snapshot create`, or another vault")
        try:
            self._match = compile_patterns(excludes) if excludes else None
        except BvfsError as error:
            cause = (
                f"A pattern to exclude is not in gitignore syntax: {shown(str(error.__cause__))}"
            )
            raise BvfsError(errno.EINVAL, cause) from None
        self._one_file_system, table = one_file_system, mount_table()
        own = [each.point for each in table if each.vault == vault.path]
        self._own = self._inside([*own, *_store_folder(vault)])
        self._stops = self._inside(_KERNELS_OWN)
        if one_file_system:
            self._stops |= self._inside([each.point for each in table])
        self.mounts = self._mounts()

    def _inside(self, places: Sequence[bytes]) -> set[bytes]:
        return {path for place in places if (path := paths.below(self.top, place))}

    def _mounts(self) -> set[bytes]:
        """Those that hold the source, as full paths, and those in it, as paths from its top."""
        points = [each.point for each in mount_table()]
        inside = {path for path in self._inside(points) if self.covers(path)}
        return inside | {point for point in points if is_within(self.top, point)}

    def covers(self, mount: bytes) -> bool:
        """Whether what is mounted at this path from the top belongs in the backup."""
        names = paths.parts(mount)
        above = (b"/".join(names[: end + 1]) for end in range(len(names)))
        return not self._one_file_system and not any(
            path in self._stops or self._skips(path, True) for path in above
        )

    def _skips(self, path: bytes, is_folder: bool) -> bool:
        if path in self._own:
            return True
        return bool(self._match and self._match(b"/" + path + b"/" * is_folder))

    def scan(self, fail: Callable[[bytes, OSError], None]) -> list[LocalFile]:
        os.listdir(self.top)  # With no top, there is no night.
        found = local_files.scan(self.top, self._vault.path.stat(), fail, self._skips, self._stops)
        if all(S_ISDIR(each.status.st_mode) for each in found):
            cause = f"{shown(self.top)} has no files to back up"
            raise BvfsError(errno.ENOENT, cause, "Check that it is mounted, and what you exclude")
        return found

    def require_unmoved(self, used: set[bytes]) -> None:
        """Files that went with their disk were not deleted."""
        if used - self._mounts() or not os.path.samestat(os.stat(self.top), self._status):
            cause = f"{shown(self.top)}, or a disk in it, was unmounted or replaced meanwhile"
            raise BvfsError(errno.ESTALE, cause, "Run the backup again")


def _store_folder(vault: VaultFolder) -> list[bytes]:
    """A store in the source would be backed up into itself."""
    url = vault.settings().store
    folder = folder_of(url) if url and not vault.settings().is_replica else None
    return [os.fsencode(folder)] if folder else []
