"""Which vault a mount point means when no --vault is given."""

import errno
import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bvfs.control import known_vaults
from bvfs.control.known_vaults import Use
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import NO_EPOCH
from bvfs.model.errors import BvfsError
from bvfs.model.text import for_shell, shown
from bvfs.mount.setup.mount_points import mounted_at

# On the folder under a mount, so that it goes along with a rename. Its value is the vault's path.
_MARK = "user.bvfs-vault"


class Choice(NamedTuple):
    folder: VaultFolder
    reason: str | None = None  # For a choice that the user may not expect.


def default_for(point: bytes) -> Path:
    name = os.path.basename(point).decode(errors="ignore")[:40]
    return known_vaults.data_folder() / f"{name}-{hashlib.sha256(point).hexdigest()[:12]}"


def choose(point: bytes) -> Choice:
    """The vault that was last mounted on this folder, or else a default one, which may be new."""
    uses, default = known_vaults.uses(), VaultFolder(default_for(point))
    if renamed := _before_rename(point, uses):
        was = f"{shown(point)} was {shown(renamed.point or b'')} when it was last mounted"
        choice = Choice(VaultFolder(renamed.vault), f"{was}, and keeps its vault")
    else:
        choice = Choice(_last_at(point, uses) or default)
    if choice.folder.is_vault():
        return _successor(choice.folder, point, uses) or choice
    if choice.folder.path == default.path:
        return Choice(default, _left_behind(uses))
    cause = f"The vault that was last mounted here, {choice.folder}, is missing"
    afresh = f"--vault {for_shell(os.fsencode(default.path))}"
    raise BvfsError(errno.ENOENT, cause, f"Bring it back, or name another, such as {afresh}")


def _last_at(point: bytes, uses: list[Use]) -> VaultFolder | None:
    """A look at another vault, or at its past, does not take the folder from its own."""
    here = [each for each in uses if each.point == point]
    if writable := [each for each in here if not each.read_only]:
        return VaultFolder(writable[0].vault)
    default = default_for(point)
    if default.exists():
        return None
    if (link := Path(f"{default}.last")).is_symlink():  # Release 0.1.0 had no list.
        return VaultFolder(link)
    return VaultFolder(here[0].vault) if here else None


def _before_rename(point: bytes, uses: list[Use]) -> Use | None:
    """A copy of a folder has its mark too, but then so has the folder at the old path."""
    marked = _mark_on(point)
    own = [each for each in uses if each.vault == marked and each.point and not each.read_only]
    if not own or (own[0].point == point):
        return None
    old = own[0].point or b""
    return None if mounted_at(old) or _mark_on(old) == marked else own[0]


def _mark_on(point: bytes) -> Path | None:
    with suppress(OSError):
        if not mounted_at(point):
            return Path(os.fsdecode(os.getxattr(point, _MARK)))
    return None


def _successor(folder: VaultFolder, point: bytes, uses: list[Use]) -> Choice | None:
    """The vault that took over this one's store, unless it is mounted somewhere else."""
    best = own = folder.settings()
    found = None
    for use in uses:
        if use.point in (point, None) and (own.epoch != NO_EPOCH or use.point):
            with suppress(BvfsError, OSError):
                other = VaultFolder(use.vault).settings()
                if other.id == own.id and other.epoch > best.epoch:
                    best, found = other, VaultFolder(use.vault)
    return Choice(found, f"{found} has taken over from {folder}") if found else None


def _left_behind(uses: list[Use]) -> str | None:
    """Not every file system keeps the mark, and the old folder may have been deleted instead."""
    latest = {each.vault: each for each in reversed(uses) if not each.read_only}
    points = (use for use in uses if use is latest.get(use.vault))
    for vault, point, _ in points:
        is_gone = point and not mounted_at(point) and not os.path.lexists(point)
        if point and is_gone and VaultFolder(vault).is_vault():
            return (
                f"This folder gets a new vault. If you meant the one from {shown(point)}, "
                f"which is gone, mount it with --vault {for_shell(os.fsencode(vault))}"
            )
    return None


def refuse_if_moved(point: bytes, folder: VaultFolder) -> None:
    """A new folder under a renamed folder's old name must not be mixed into that folder's vault."""
    own = (use for use in known_vaults.uses() if use.vault == folder.path and not use.read_only)
    last = next(own, Use(folder.path)).point
    if last and last != point and folder.is_vault() and _mark_on(point) != folder.path:
        cause = f"The vault of {shown(point)}, {folder}, was last mounted at {shown(last)}"
        next_step = "Give --vault with a new folder, or with that vault to add these files to it"
        raise BvfsError(errno.EEXIST, cause, next_step)


def mark(point: bytes, folder: VaultFolder) -> None:
    """Call it before the mount covers the folder."""
    if _mark_on(point) != folder.path:
        with suppress(OSError):
            os.setxattr(point, _MARK, os.fsencode(folder.path))


def unmark(point: bytes) -> None:
    with suppress(OSError):
        os.removexattr(point, _MARK)
