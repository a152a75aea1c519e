"""SQLite's rollback journals, whose deletion or truncation is what commits a transaction.

SQLite does not always sync that step, and takes a folder that it cannot open for a synced one. If
the daemon died just then, the journal would come back and undo a transaction that was reported.
"""

import re

from bvfs.model.records import Node
from bvfs.vault.health import Work
from bvfs.vault.ledger import Ledger
from bvfs.vault.write.files import Files
from bvfs.vault.write.spools import Spools

_NAME = re.compile(rb"-(journal|mj[0-9A-F]{9})\Z")  # The second joins those of several databases.


def is_name(name: bytes) -> bool:
    return bool(_NAME.search(name))


class SqliteJournals:
    def __init__(self, ledger: Ledger, spools: Spools, files: Files) -> None:
        self._ledger, self._spools, self._files = ledger, spools, files

    def could_come_back(self, node: Node) -> bool:
        """Whether a crash could leave this file with bytes in it."""
        spool = self._spools.by_node.get(node.id)
        return bool(node.size or (spool and spool.has_row))

    def ends_by_truncation(self, node: Node) -> bool:
        """Whether emptying this file must be durable."""
        if not self.could_come_back(node):
            return False
        return any(is_name(entry.name) for entry in self._ledger.rows.entries_of(node.id))

    async def make_end_durable(self, node: Node) -> None:
        """A fault goes to `status`, or SQLite would roll back from a journal that is gone."""
        with self._ledger.health.background(Work.COMMITTING):
            await self._files.fsync(node.id)
