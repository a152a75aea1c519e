"""SQLite's rollback journals, whose deletion or truncation is what commits a transaction.

SQLite does not always sync that step, and takes a folder that it cannot open for a synced one. If
the daemon died just then, the journal would come back and undo a transaction that was reported.
"""

import re

from bvfs.model.records import Node
from bvfs.vault.health import Work
from bvfs.vault.vault import Vault

_NAME = re.compile(rb"-(journal|mj[0-9A-F]{9})\Z")  # The second joins those of several databases.


def is_name(name: bytes) -> bool:
    return bool(_NAME.search(name))


def could_come_back(vault: Vault, node: Node) -> bool:
    """Whether a crash could leave this file with bytes in it."""
    spool = vault.spools.by_node.get(node.id)
    return bool(node.size or (spool and spool.has_row))


def ends_by_truncation(vault: Vault, node: Node) -> bool:
    """Whether emptying this file must be durable."""
    if not could_come_back(vault, node):
        return False
    return any(is_name(entry.name) for entry in vault.rows.entries_of(node.id))


async def make_end_durable(vault: Vault, node: Node) -> None:
    """A fault shows in `status`. Told of it, SQLite would roll back from a journal that is gone."""
    with vault.health.background(Work.COMMITTING):
        await vault.files.fsync(node.id)
