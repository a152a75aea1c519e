"""From the PATH that a user typed to a vault, and a path in it."""

import errno
import os
from pathlib import Path
from typing import NamedTuple

from bvfs.control.liveness import touching
from bvfs.control.mounts import Mounted, is_sandboxed, mount_holding, with_subtree
from bvfs.folder.layout import VaultFolder
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError
from bvfs.model.limits import SANDBOX_FORKS, VIEW_NAME
from bvfs.model.text import shown


class VaultPath(NamedTuple):
    folder: VaultFolder
    path: bytes  # From the vault's root. With --vault it may still hold `..` and links.
    mount: Mounted | None  # The mount that it was named through.

    def outside(self, path: bytes) -> bytes:
        """A path from the vault's root, in the form in which the user named this place."""
        return (self.mount.outer(path) if self.mount else None) or path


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
    rest = place.path[len(SANDBOX_FORKS) :] if is_within(place.path, SANDBOX_FORKS) else place.path
    if place.mount and (place.mount.at or VIEW_NAME in rest.split(b"/")):
        cause = f"{shown(place.outside(place.path))} is in a read-only view of the vault"
        next_step = "Use ordinary programs there, such as `cp`, or give bvfs the file's own path"
        raise BvfsError(errno.EROFS, cause, next_step)
    return place


def locate_vault(path: str | None, vault: Path | None) -> VaultPath:
    """For a PATH that only picks the vault, as any view of it can."""
    return _locate(path, vault, follow=True)


def _locate(path: str | None, vault: Path | None, follow: bool) -> VaultPath:
    if is_sandboxed():
        next_step = "Read this folder's past in .bvfs, or run the command outside"
        raise BvfsError(errno.EPERM, "No bvfs command can reach a vault from a sandbox", next_step)
    if vault is not None:
        return VaultPath(VaultFolder(vault), b"/" + os.fsencode(path or "").lstrip(b"/"), None)
    for following in (follow, not follow):
        real = real_path(path or ".", follow=following)
        if (mount := mount_holding(real)) and mount.vault:
            folder, mount = VaultFolder(mount.vault), with_subtree(mount)
            return VaultPath(folder, mount.inner(real), mount)
    cause = f"{shown(real_path(path or '.'))} is not in a mounted vault"
    raise BvfsError(errno.ENOENT, cause, "Mount one with `bvfs mount`, or name one with --vault")
