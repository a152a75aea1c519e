"""Which lease covers a name or a file. It never uses the network."""

from contextlib import suppress

from cachetools import LRUCache

from bvfs.catalog.tables import unsynced
from bvfs.content.reader import Reader
from bvfs.content.remote_packs import NotHeld, RemotePacks
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Place
from bvfs.model.records import Node
from bvfs.namespace import groups, paths
from bvfs.namespace.conflicts import grouping
from bvfs.vault.parts import Parts
from bvfs.vault.write.saves import starts_with

_REMEMBERED, _FOLDERS = 4096, 50_000


class LeaseCoverage:
    def __init__(self, parts: Parts, packs: RemotePacks) -> None:
        self._rows, self._spools = parts.ledger.rows, parts.spools.by_node
        self._reader = Reader(self._rows, packs.fetch_held, packs.coding)
        self._headers: LRUCache[bytes, bool] = LRUCache(_REMEMBERED)
        self._repositories: dict[NodeId, Place | None] = {}  # By folder.
        self._moves = 0

    def repository(self, folder: NodeId) -> Place | None:
        """The outermost `.git` that is or holds a folder."""
        rows, known = self._rows, self._repositories
        if self._moves != rows.folder_moves or len(known) > _FOLDERS:
            self._moves = rows.folder_moves
            known.clear()
        way = []
        while folder not in known:
            if parent := rows.parent_of(folder):
                way.append((parent, folder))
                folder = parent
            else:
                known[folder] = None
        found = known[folder]
        for parent, folder in reversed(way):
            if not found and (entry := rows.entry(parent, groups.GIT)) and entry.node == folder:
                found = parent, groups.GIT
            known[folder] = found
        return found

    def of_lock(self, parent: NodeId, name: bytes) -> Place:
        """By names alone, so that all devices agree whatever bytes they hold."""
        return self.repository(parent) or (parent, groups.database_name(name) or name)

    def group(self, parent: NodeId, name: bytes) -> Place | None:
        place = self.of_lock(parent, name)
        if place[1] != groups.GIT:
            entry = self._rows.entry(*place)
            if not (entry and self._is_used_as_database(self._rows.node(entry.node), place)):
                return None
        return None if self.is_unsynced(place) else place

    def _is_used_as_database(self, node: Node, place: Place) -> bool:
        """Its logs tell on a device that has never read its header."""
        has_logs = groups.may_be_database(node) and grouping.had_log(self._rows, place)
        return has_logs or self.is_database(node)

    def is_unsynced(self, place: Place) -> bool:
        """Then no other device has it, and it needs no lease."""
        entry = self._rows.entry(*place)
        return unsynced.has(self._rows, entry.node if entry else place[0])

    def name_of(self, node: NodeId) -> Place | None:
        """Of several hard links, every device takes the same."""
        places = [(entry.parent, entry.name) for entry in self._rows.entries_of(node)]
        return min(places, default=None)

    def group_of(self, node: NodeId) -> Place | None:
        name = self.name_of(node)
        return name and self.group(*name)

    def is_database(self, node: Node) -> bool:
        """False if its header is not on this device, since then no program here has used it."""
        if (spool := self._spools.get(node.id)) and starts_with(spool, groups.HEADER):
            return True
        if not groups.may_be_database(node) or not (content := self._rows.kept_content(node)):
            return False
        if content.manifest not in self._headers:
            with suppress(BvfsError, NotHeld):
                self._headers[content.manifest] = groups.is_database(content, self._reader.stream)
                self._reader.cache.clear()
        return self._headers.get(content.manifest, False)

    def path(self, place: Place) -> bytes | None:
        folder = paths.path_of(self._rows, place[0])
        return folder and paths.join(folder, place[1])
