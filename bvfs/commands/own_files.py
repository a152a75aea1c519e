"""Telling a vault's own files from others, so that no copy opens them.

When a process closes a file, it loses every POSIX lock that it has on that file, SQLite's too.
Another process could then reset the catalog's log under it.
"""

import errno
import os
from contextlib import suppress
from pathlib import Path

from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown

Local = str | bytes | os.PathLike[str]


def is_own(folder: VaultFolder, local: Local) -> bool:
    """Whether a path leads into the vault's folder, through whatever links. It need not exist."""
    real, top = Path(os.fsdecode(os.path.realpath(local))), folder.path.stat()
    for each in real, *real.parents:
        with suppress(OSError):
            if os.path.samestat(each.stat(), top):
                return True
    with suppress(OSError):
        return is_linked(folder, real.stat())
    return False


def is_linked(folder: VaultFolder, status: os.stat_result) -> bool:
    """Whether a file is a hard link to one that SQLite locks."""
    if status.st_nlink < 2:
        return False
    for database in folder.catalog, folder.index:
        for ending in "", "-shm":
            with suppress(FileNotFoundError):
                if os.path.samestat(status, os.stat(f"{database}{ending}")):
                    return True
    return False


def refusal(local: Local) -> BvfsError:
    cause = f"{shown(os.fsencode(local))} is part of the vault's own folder"
    return BvfsError(errno.EINVAL, cause, "Give a path outside it")


def refuse_own(folder: VaultFolder, local: Local) -> None:
    if is_own(folder, local):
        raise refusal(local)
