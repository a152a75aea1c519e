"""From the PATH that a user typed to a vault, and a path in it."""

import errno
import os
from pathlib import Path
from typing import NamedTuple

from bvfs.control.liveness import touching
from bvfs.control.mounts import Mounted, mount_holding, with_subtree
from bvfs.folder.layout import VaultFolder
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError
from bvfs.model.limits import VIEW_NAME
from bvfs.model.text import shown


class VaultPath(NamedTuple):
    folder: VaultFolder
    path: bytes  # From the vault's root. With --vault it may still hold `..` and links.
    mount: Mounted | None  # The mount that it was named through.

    def outside(self, path: bytes) -> bytes:
        """A path from the vault's root, in the form in which the user named this place."""
        if self.mount is None or not is_within(path, self.mount.root):
            return path
        return os.path.normpath(self.mount.point + b"/" + path[len(self.mount.root) :].lstrip(b"/"))


def real_path(path: str, *, follow: bool = True) -> bytes:
    """Absolute, with symbolic links resolved as far as it exists."""
    typed = os.fsencode(path)
    if not os.path.isabs(typed):
        try:
            typed = os.path.join(os.getcwdb(), typed)
        except FileNotFoundError:  # The shell still knows which folder was deleted under it.
            if b"PWD" not in os.environb:
                raise BvfsError(
                    errno.ENOENT, "The current folder is gone", "Give a full path"
                ) from None
            typed = os.path.join(os.environb[b"PWD"], typed)
    folder, name = os.path.split(typed)
    if follow or name in (b"", b".", b".."):
        return touching(typed, os.path.realpath)
    return os.path.join(touching(folder, os.path.realpath), name)


def locate(path: str | None, vault: Path | None, *, follow: bool = False) -> VaultPath:
    """A link in the last place is followed on request, or if it leads into a mount from outside.

    A path in a view of the past is refused: the command would read or change the present instead.
    """
    place = _locate(path, vault, follow)
    if place.mount and (place.mount.at or VIEW_NAME in place.path.split(b"/")):
        cause = f"{shown(place.outside(place.path))} is in a read-only view of the vault"
        next_step = "Use ordinary programs there, such as `cp`, or give bvfs the file's own path"
        raise BvfsError(errno.EROFS, cause, next_step)
    return place


def locate_vault(path: str | None, vault: Path | None) -> VaultPath:
    """For a PATH that only picks the vault, as any view of it can."""
    return _locate(path, vault, follow=True)


def _locate(path: str | None, vault: Path | None, follow: bool) -> VaultPath:
    if vault is not None:
        return VaultPath(VaultFolder(vault), b"/" + os.fsencode(path or "").lstrip(b"/"), None)
    for following in (follow, not follow):
        real = real_path(path or ".", follow=following)
        if (mount := mount_holding(real)) and mount.vault:
            folder, mount = VaultFolder(mount.vault), with_subtree(mount)
            inner = os.path.normpath(mount.root.rstrip(b"/") + b"/" + real[len(mount.point) + 1 :])
            return VaultPath(folder, inner, mount)
    cause = f"{shown(real_path(path or '.'))} is not in a mounted vault"
    raise BvfsError(errno.ENOENT, cause, "Mount one with `bvfs mount`, or name one with --vault")
