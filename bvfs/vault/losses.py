"""Keeping what a catalog has lost track of, and saying so until someone has seen to it."""

import errno
import os
import shutil
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from bvfs.catalog import witness
from bvfs.catalog.sqlite import remove_catalog
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.stores.disk import sync_folder
from bvfs.vault.folder import VaultFolder


class WorkLost(BvfsError):
    def __init__(self, folder: VaultFolder) -> None:
        cause = (
            "The catalog has lost work that was on the disk: it was damaged, cut short, or put "
            "back from an older copy. The latest changes before that may be missing"
        )
        next_step = (
            f"Look your latest files over. What is left of them is in {shown(str(_place(folder)))}"
            ", and `gc` deletes nothing until you remove that folder"
        )
        super().__init__(errno.EIO, cause, next_step)


def _place(folder: VaultFolder) -> Path:
    return folder.path / "lost"


def unsettled(folder: VaultFolder) -> WorkLost | None:
    return WorkLost(folder) if _place(folder).exists() else None


def set_aside(folder: VaultFolder, *, rewritten: Collection[Path]) -> None:
    """Keep the catalog's files, the outbox and the spools as they are, durably.

    Files that are `rewritten` in place from here on are copied. The others take no more room.
    """
    kept = _place(folder) / time.strftime("%Y-%m-%dT%H-%M-%SZ", time.gmtime())
    kept.mkdir(0o700, parents=True, exist_ok=True)
    files = [*folder.outbox.iterdir(), *folder.spools.iterdir()]
    if not rewritten:
        files.append(folder.catalog)
    for path in *files, Path(f"{folder.catalog}-wal"):
        target = kept / "-".join(path.relative_to(folder.path).parts)
        if path.exists() and not target.exists():
            _keep(path, target, copy=path in rewritten)
    for each in kept, kept.parent, folder.path:
        sync_folder(each)


def _keep(path: Path, target: Path, *, copy: bool) -> None:
    if not copy:
        with suppress(OSError):  # Not every file system has hard links.
            return os.link(path, target)
    try:
        shutil.copy(path, target)
        with target.open("rb") as file:
            os.fsync(file.fileno())
    except OSError:
        target.unlink(missing_ok=True)
        raise


def forget_later_work(folder: VaultFolder) -> None:
    """Drop what describes commits that are gone. New ones will get their seqs."""
    remove_catalog(folder.index)
    witness.path_of(folder.catalog).unlink(missing_ok=True)
    sync_folder(folder.path)
