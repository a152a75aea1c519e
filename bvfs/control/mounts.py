"""The machine's bvfs mounts, from the kernel's table. Reading it never touches a mount."""

import os
import re
from contextlib import closing
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from bvfs.folder.layout import VaultFolder
from bvfs.model.containment import is_within
from bvfs.model.limits import SANDBOX_FORKS

SUBTYPE = "bvfs"
SANDBOX_MARK = b"/run/bvfs-sandbox"  # Every sandbox has a mount here, which it cannot hide.


class Mounted(NamedTuple):
    point: bytes
    vault: Path | None  # None for another file system.
    root: bytes  # The folder that it shows: not the top, for a bind mount.
    device: str
    at: int | None  # The seq that it shows, if it is a mount of the past.
    top: bytes = b"/"  # The folder that its daemon shows. See `with_subtree`.

    def inner(self, real: bytes) -> bytes:
        """A real path in this mount, from the vault's root."""
        path = os.path.normpath(self.root.rstrip(b"/") + b"/" + real[len(self.point) + 1 :])
        from_top = path[len(self.top.rstrip(b"/")) :]
        return from_top if is_within(from_top, SANDBOX_FORKS) else path

    def outer(self, path: bytes) -> bytes | None:
        """The inverse of `inner`. None if this mount does not show the path."""
        if is_within(path, SANDBOX_FORKS):
            path = self.top.rstrip(b"/") + path
        if not is_within(path, self.root):
            return None
        return os.path.normpath(self.point + b"/" + path[len(self.root) :].lstrip(b"/"))


def source_of(folder: VaultFolder, at: int | None) -> str:
    """What the table shows as a mount's source. libfuse takes only ASCII, and splits at commas."""
    return quote(os.fsencode(folder.path)) + ("" if at is None else f"@{at}")


def mount_table() -> list[Mounted]:
    table = []
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]:
        fields = line.split(b" ")
        kind, source = fields[fields.index(b"-", 6) + 1 :][:2]
        ours = kind == f"fuse.{SUBTYPE}".encode()
        source, _, seq = source.partition(b"@")
        at = int(seq) if ours and seq.isdigit() else None
        vault = Path(os.fsdecode(unquote_to_bytes(source))) if ours else None
        point, root = _unescaped(fields[4]), _unescaped(fields[3])
        table.append(Mounted(point, vault, root, fields[2].decode(), at))
    return table


def _unescaped(field: bytes) -> bytes:
    return re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field)


def is_sandboxed(process: int | str = "self") -> bool:
    """Raises OSError if the process has ended."""
    return b" %s " % SANDBOX_MARK in Path(f"/proc/{process}/mountinfo").read_bytes()


def mount_holding(path: bytes) -> Mounted | None:
    """The bvfs mount that a real, absolute path lies in."""
    above = [mount for mount in mount_table() if is_within(path, mount.point)]
    nearest = max(reversed(above), key=lambda mount: len(mount.point), default=None)
    return nearest if nearest and nearest.vault else None


def with_subtree(mount: Mounted) -> Mounted:
    """With its root given from the vault's: a replica may show only one folder of that."""
    folder = VaultFolder(mount.vault) if mount.vault else None
    if folder is None or not os.access(folder.settings_file, os.R_OK):
        return mount
    if (settings := folder.settings()).path == "/":
        return mount
    from bvfs.catalog.sqlite.connection import CatalogReader
    from bvfs.namespace.paths import path_of
    from bvfs.protocol.replica_state import top_of

    with closing(CatalogReader(folder.catalog)) as rows, rows.steady():
        top = path_of(rows, top_of(rows)) or os.fsencode(settings.path)
    return mount._replace(root=os.path.normpath(top.rstrip(b"/") + mount.root), top=top)
