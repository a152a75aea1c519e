"""What ties a node that is forgotten to those that stay, and so what its activities lose."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise

from bvfs.catalog import past, scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.spill import DiskSet
from bvfs.catalog.tables import journal
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.records import Entry
from bvfs.namespace import git, groups
from bvfs.namespace.history import trash
from bvfs.namespace.history.chains import Chain

_REMEMBERED = 1000


class Ties:
    """Note every log before any row goes. `goes` is asked only afterwards."""

    def __init__(self, rows: Rows, goes: Callable[[NodeId], bool], swaps: DiskSet) -> None:
        self._rows, self._goes = rows, goes
        self._swaps = swaps  # Each a node, a seq, and the node with which it swapped a path then.
        self._owner = lru_cache(_REMEMBERED)(partial(journal.owner, rows))
        self._in_repository = lru_cache(_REMEMBERED)(self._is_in_repository)

    def note(self, chain: Chain, may_go: Callable[[NodeId], bool]) -> None:
        """A name that one activity both gave and took is no part of any effect."""
        nodes = {entry.node for entry in chain}
        if len(nodes) < 2 or not any(map(may_go, nodes)):
            return
        self._note_swaps(chain)
        if any(e.since < e.arrived for e in chain):  # It took the path when its folder did.
            present = (e for e in chain if e.arrived < e.until)
            self._note_swaps([replace(e, since=max(e.since, e.arrived)) for e in present])

    def _note_swaps(self, chain: Chain) -> None:
        owner = self._owner
        lasting = (e for e in chain if e.until == LIVE or owner(e.since) != owner(e.until))
        for old, new in pairwise(lasting):
            if old.node != new.node and owner(old.until) == owner(new.since):
                seq = new.since.to_bytes(8)
                self._swaps.update([old.node + seq + new.node, new.node + seq + old.node])

    def meetings(self, node: NodeId) -> tuple[int, ...]:
        """The seqs at which it took a path from a node that stays, or left its path to one."""
        rests = [key[len(node) :] for key in self._swaps.between(node, node + b"\xff")]
        return tuple(int.from_bytes(rest[:8]) for rest in rests if not self._goes(rest[8:]))

    def is_in_group(self, entry: Entry) -> bool:
        """Whether a database or a repository stays that it may have been a part of."""
        if self._in_repository(entry.parent):
            return True
        database = groups.database_name(entry.name)
        names = [database] if database else [entry.name + ending for ending in groups.LOGS]
        fellows = (each for name in names for each in past.holders(self._rows, entry.parent, name))
        return not all(self._goes(each.node) for each in fellows)

    def _is_in_repository(self, folder: NodeId) -> bool:
        found = git.split(scans.last_path(self._rows, folder) or b"")
        return bool(found and not all(map(self._goes, trash.folders_at(self._rows, found[0]))))
