"""Reading sources and targets as `cp` and `mv` do: a trailing `/` or `/.` means something."""

import errno
import os
from contextlib import suppress
from pathlib import Path

from bvfs.catalog import scans
from bvfs.catalog.rows import Rows
from bvfs.control.places import VaultPath, locate
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.ids import NOW
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import destination


def name_of(typed: str) -> bytes | None:
    """What a source is called inside a target folder; None if it stands for its contents."""
    name = os.path.basename(os.fsencode(typed).rstrip(b"/"))
    return None if name in (b"", b".", b"..") else name


def names_a_folder(typed: str) -> bool:
    return os.path.basename(typed) in ("", ".", "..")


def locate_all(typed: tuple[str, ...], vault: Path | None) -> list[VaultPath]:
    places = [locate(each, vault) for each in typed]
    if len({place.folder.path for place in places}) > 1:
        cause = "These paths are in different vaults"
        raise BvfsError(errno.EXDEV, cause, "Use the system's `cp` or `mv`, through the mounts")
    return places


def source_path(rows: Rows, place: VaultPath, typed: str) -> bytes:
    path = paths.canonical(rows, place.path, follow=names_a_folder(typed))
    node = paths.find(rows, path)
    if node is None or (names_a_folder(typed) and not node.is_folder):
        raise Refused(errno.ENOTDIR if node else errno.ENOENT, typed)
    return path


def landing(rows: Rows, place: VaultPath, name: bytes | None, *, must_be_folder: bool) -> bytes:
    """The canonical path that a source of this name gets."""
    target = paths.canonical(rows, place.path)
    if must_be_folder and destination(rows, NOW, target, b"inside") == target:
        raise Refused(errno.ENOTDIR, place.outside(target))
    return destination(rows, NOW, target, name)


def through_link(rows: Rows, path: bytes) -> bytes:
    """A file that is copied onto a link to a file goes to that file."""
    with suppress(BvfsError):
        if paths.require(rows, followed := paths.canonical(rows, path, follow=True)).is_file:
            return followed
    return path


def once_existing(rows: Rows, place: VaultPath) -> bytes:
    """The canonical path, which may be deleted but must once have existed."""
    path = paths.canonical(rows, place.path, follow=True)
    if paths.find(rows, path) is None and not scans.nodes_ever_at(rows, paths.parts(path)):
        raise Refused(errno.ENOENT, place.outside(path))
    return path
