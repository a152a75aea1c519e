"""`bvfs mount --adopt`: what it refuses, and what it tells."""

import errno
import os
import sys
from pathlib import Path

import bvfs
from bvfs.cli.shared.output import remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.client.addresses import is_server
from bvfs.commands import adopt, folder_users
from bvfs.control import known_vaults
from bvfs.control.mounts import mount_table
from bvfs.folder.layout import VaultFolder
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError
from bvfs.model.text import for_shell, shown
from bvfs.mount.setup import launch, vault_choice
from bvfs.stores.urls import folder_of


def check_movable(point: bytes, folder: VaultFolder, store: str | None) -> None:
    """Refuse, before anything is made or copied, a folder that cannot make way for a mount."""
    for mount in mount_table():
        if is_within(mount.point, point):
            cause = f"{shown(mount.point)} is a mount point, which cannot be moved aside"
            raise BvfsError(errno.EXDEV, cause, "Unmount it, or adopt a folder inside it")
    if not os.access(above := os.path.dirname(point), os.W_OK):
        cause = f"{shown(point)} cannot be moved aside, since you may not write to {shown(above)}"
        raise BvfsError(errno.EACCES, cause, "Copy it into a mount elsewhere, with `bvfs put`")
    # The mount's process would wait for itself to read these.
    needed = {"bvfs itself": Path(bvfs.__file__).parent, "the Python of bvfs": Path(sys.prefix)}
    needed["the list of your vaults"] = known_vaults.data_folder()
    store = folder.settings().store if folder.is_vault() else store
    if store and not is_server(store) and (store_folder := folder_of(store)):
        needed["the vault's store"] = store_folder
    for what, path in needed.items():
        if is_within(os.fsencode(os.path.realpath(path)), point):
            cause = f"{shown(point)} holds {what}, in {shown(str(path))}, which its mount needs"
            raise BvfsError(errno.EINVAL, cause, "Keep that elsewhere, or adopt a smaller folder")


def take_in(point: bytes, folder: VaultFolder) -> None:
    def work() -> None:
        vault_choice.unmark(point)
        adopt.adopt(folder, point, progress_bar, remark)

    # Copying starts threads, which the mount's process must not be forked from.
    launch.in_child(work)


def tell_original(point: bytes, folder: VaultFolder) -> bytes | None:
    """Say what has become of a folder that was adopted, and return its path."""
    adoption = adopt.unfinished(folder, point)
    if adoption is None or (original := adoption.original) is None:
        if adoption and not adoption.is_verified:
            remark("Adopting this folder was cut short, so the vault may have only part of it")
        if adoption:
            folder.adoption.unlink()
        return None
    remark(f"The original is in {shown(original)}")
    if adoption.is_verified:
        remark("The vault has a verified copy of all of it. Delete the original when you like")
    else:
        remark("Adopting it was cut short, so the vault may lack its very last changes")
    standing = folder_users.standing_in(original)
    if standing.pop(os.getpid(), None):
        here = point + os.getcwdb().removeprefix(original)
        remark(
            f"Your shell is still in the original. To enter the mount, run: cd {for_shell(here)}"
        )
        standing.pop(os.getppid(), None)
    if standing:
        names = ", ".join(standing.values())
        remark(f"These programs are still in the original, until you restart them: {names}")
    return original
