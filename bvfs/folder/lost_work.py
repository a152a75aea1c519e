"""Keeping what a catalog has lost track of, and saying so until someone has seen to it."""

import errno
import os
import shutil
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from bvfs.catalog.sqlite import wal_guard
from bvfs.catalog.sqlite.connection import remove_catalog
from bvfs.folder.layout import VaultFolder
from bvfs.model.disk import sync_folder
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown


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


def keep_remains(folder: VaultFolder, open_packs: Collection[Path]) -> None:
    """For a vault that goes on without its last commits. What it may write over is copied."""
    copied = {*open_packs, *folder.spools.iterdir(), Path(f"{folder.catalog}-wal")}
    _set_aside(folder, _place(folder), copied | {*folder.outbox.iterdir()}, copied)


def replace_catalog(folder: VaultFolder, new: Path) -> Path:
    """Returns where the old one is kept, with the work that only this folder had."""
    files = {folder.catalog, Path(f"{folder.catalog}-wal")}
    files.update(folder.outbox.iterdir(), folder.spools.iterdir())
    kept = _set_aside(folder, folder.path / "replaced", files, ())
    forget_later_work(folder)
    remove_catalog(folder.catalog)
    sync_folder(folder.path)  # The old WAL must never meet the new file.
    new.rename(folder.catalog)
    sync_folder(folder.path)
    return kept


def _set_aside(
    folder: VaultFolder, place: Path, files: set[Path], copied: Collection[Path]
) -> Path:
    """Durably. Files that are not copied are linked, and take no more room."""
    kept = place / time.strftime("%Y-%m-%dT%H-%M-%SZ", time.gmtime())
    place.mkdir(0o700, exist_ok=True)
    kept.mkdir(0o700, exist_ok=True)
    for path in files:
        target = kept / "-".join(path.relative_to(folder.path).parts)
        if path.exists() and not target.exists():
            _keep(path, target, copy=path in copied)
    for each in kept, place, folder.path:
        sync_folder(each)
    return kept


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
    wal_guard.witness_of(folder.catalog).unlink(missing_ok=True)
    sync_folder(folder.path)
