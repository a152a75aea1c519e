"""Names under which programs keep what is as good as deleted."""

import re
from enum import StrEnum

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NOW, NodeId
from bvfs.model.limits import CONFLICT_MARK
from bvfs.model.records import Entry
from bvfs.namespace import paths
from bvfs.namespace.history.chains import BACKUP_ENDINGS

_TRASH = re.compile(
    rb"/(\.trash(-\d+|es)?|\.local/share/trash|\$recycle\.bin|[.#@]recycle)/", re.IGNORECASE
)


class Aside(StrEnum):
    TRASH = "trash"
    BACKUP = "backup"
    CONFLICT = "conflict"


def is_backup_name(name: bytes, original: bytes) -> bool:
    """In any folder, since vim and emacs can keep all their backups in one."""
    return name != original and original in name and name.endswith(BACKUP_ENDINGS)


def of_entry(rows: Rows, entry: Entry, seq: int = NOW) -> Aside | None:
    if _TRASH.search((paths.path_of(rows, entry.parent, seq) or b"") + b"/"):
        return Aside.TRASH
    if entry.name.endswith(BACKUP_ENDINGS):
        return Aside.BACKUP
    return Aside.CONFLICT if CONFLICT_MARK in entry.name else None


def of_node(rows: Rows, node: NodeId, seq: int = NOW) -> Aside | None:
    """None if it has an ordinary name, or no name at all."""
    ways = [of_entry(rows, entry, seq) for entry in rows.entries_of(node, seq)]
    return ways[0] if ways and all(ways) else None
