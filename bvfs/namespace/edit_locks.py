"""What other users' `bvfs lock` forbids. The server decides by it, and replicas refuse early.

A lock is on a name, so it outlasts a save that puts a new node there. It covers the file that has
the name, under all of that file's names, and holds the folders above the file in place.
"""

import errno
from collections.abc import Iterable
from typing import NamedTuple

from blake3 import blake3

from bvfs.catalog.rows import Rows
from bvfs.model.errors import PlainError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Link, Operation, Place, Rename, Save, Unlink, nodes_in, places_in
from bvfs.model.packing import to_bytes
from bvfs.model.text import shown
from bvfs.namespace import paths


class EditLock(NamedTuple):
    parent: NodeId
    name: bytes
    user: str


def mark_of(locks: tuple[EditLock, ...]) -> bytes:
    return blake3(to_bytes(locks)).digest(8)


class FileLocked(PlainError):
    """Its errno is what Linux gives for an immutable file, which not even root can change."""

    def __init__(self, lock: EditLock) -> None:
        cause = f"'{shown(lock.name)}' is locked by {shown(lock.user)}"
        hint = "Ask them to run `bvfs unlock`, or work on a copy"
        super().__init__(errno.EPERM, cause, "Ask them to unlock it", hint=hint)


class OthersLocks:
    def __init__(self, rows: Rows, locks: Iterable[EditLock]) -> None:
        self._rows = rows
        self._at = {(lock.parent, lock.name): lock for lock in locks}

    def __contains__(self, place: Place) -> bool:
        return place in self._at

    def check(self, op: Operation) -> None:
        if lock := self.against(op):
            raise FileLocked(lock)

    def check_write(self, node: NodeId) -> None:
        if lock := self.on(node):
            raise FileLocked(lock)

    def against(self, op: Operation) -> EditLock | None:
        """Ask before it is applied. Attributes and labels stay free."""
        if not self._at:
            return None
        found = [self._at.get(place) for place in places_in(op)]
        if isinstance(op, Save | Link | Unlink | Rename):
            found += map(self.on, nodes_in(op))
        return next(filter(None, found), None)

    def on(self, node: NodeId) -> EditLock | None:
        """That of a file, or of any file below a folder."""
        rows = self._rows
        if not self._at or (found := rows.find_node(node)) is None:
            return None
        if not found.is_folder:
            names = ((entry.parent, entry.name) for entry in rows.entries_of(node))
            return next(filter(None, map(self._at.get, names)), None)
        folders = {parent for parent, _ in self._at}
        below = {folder for folder in folders if node in paths.ancestry(rows, folder)}
        held = (lock for at, lock in self._at.items() if lock.parent in below and rows.entry(*at))
        return next(held, None)
