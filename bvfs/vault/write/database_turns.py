"""Whose version a database's writes go into, where several programs have it open.

A *writer* is a command with all its activities. Before another writer goes on, the database and
its logs are sealed at one instant. Two that keep taking turns would so get a version for each
transaction. They share an activity instead, which is neither's, so that neither's undo takes it.
"""

from cachetools import LRUCache

from bvfs.catalog.rows import Rows
from bvfs.model import activities
from bvfs.model.activities import TOGETHER, Activity
from bvfs.model.ids import NodeId
from bvfs.namespace import groups
from bvfs.vault.write.saves import starts_with
from bvfs.vault.write.spool import Spool
from bvfs.vault.write.spools import Spools

_PARTINGS = 4  # For each writer of a database. One transaction amid others' takes two.
_REMEMBERED = 4096


class DatabaseTurns:
    def __init__(self, rows: Rows, spools: Spools) -> None:
        self._rows, self._spools = rows, spools
        self._writers: LRUCache[int, int] = LRUCache(_REMEMBERED)
        self._partings: LRUCache[tuple[NodeId, int], int] = LRUCache(_REMEMBERED)

    def note_writer(self, by: Activity, first: int) -> None:
        """After a pause, the command whose first activity this was has gone on as `by`."""
        self._writers[by.id] = first

    def group_of(self, node: NodeId) -> list[NodeId]:
        """A database and then its logs, if this file seems to be one of them."""
        for entry in self._rows.entries_of(node):
            name = groups.database_name(entry.name) or entry.name
            database, *logs = (
                self._rows.entry(entry.parent, name + ending) for ending in (b"", *groups.LOGS)
            )
            if database and any(logs):
                return [each.node for each in (database, *logs) if each]
        spool = self._spools.by_node.get(node)  # Between transactions, there may be no log.
        return [node] if spool and starts_with(spool, groups.HEADER) else []

    async def arrive(self, node: NodeId, by: Activity) -> None:
        """A new writer opens a file. What others wrote must be saved before its first change."""
        writer, group = self._writer(by), self.group_of(node)
        if group and (group[0], writer) not in self._partings:
            self._partings[group[0], writer] = 0
            if theirs := [s.node for s in self._spools_of(group) if self._writer(s.by) != writer]:
                await self._spools.seal_together(theirs)

    async def take(self, group: list[NodeId], by: Activity) -> Activity:
        """Let `by` change the group. Returns the activity that the change belongs to."""
        writer, spools = self._writer(by), self._spools_of(group)
        theirs = [spool for spool in spools if self._writer(spool.by) != writer]
        if not theirs:
            return by
        self._hand_over_index(group[0], by)
        shared = next((spool.by for spool in theirs if spool.by.name == TOGETHER), None)
        sides = {writer} if shared else {writer, *(self._writer(spool.by) for spool in theirs)}
        counts = {(group[0], side): self._partings.get((group[0], side), 0) for side in sides}
        if min(counts.values()) < _PARTINGS:
            await self._spools.seal_together([spool.node for spool in theirs])
            self._partings.update({key: count + 1 for key, count in counts.items()})
            return by
        shared = shared or activities.begin(by.author, "")._replace(name=TOGETHER)
        for spool in spools:
            if spool.by != shared:
                spool.by, spool.row_is_current = shared, False
        return shared

    def _hand_over_index(self, database: NodeId, by: Activity) -> None:
        """It is saved when the last program leaves, which must not bring an earlier one to life."""
        for entry in self._rows.entries_of(database):
            index = self._rows.entry(entry.parent, entry.name + groups.INDEX)
            for spool in self._spools_of([index.node] if index else []):
                spool.by, spool.row_is_current = by, False

    def _writer(self, by: Activity) -> int:
        return self._writers.get(by.id, by.id)

    def _spools_of(self, group: list[NodeId]) -> list[Spool]:
        return [spool for node in group if (spool := self._spools.by_node.get(node))]
