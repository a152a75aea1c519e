"""Carrying the rows of unsynced nodes through a rebase, so that no later one makes them again.

The server has given a seq to each `Withheld`, which stands for a run of unsynced changes. Their
rows get that seq, and lie below the cursor from then on. So they have their place in the past, and
their activity, and cost a rebase only where the server's rows meet them.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from stat import S_ISDIR
from typing import NamedTuple

from bvfs.catalog import replication
from bvfs.catalog.replication import Batch
from bvfs.catalog.rows import Row
from bvfs.catalog.spill import DiskMap
from bvfs.catalog.tables import clocks, provisional, unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.operations import Place, Withheld, decode
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.records import Entry
from bvfs.namespace.conflicts.aliases import conflict_names
from bvfs.namespace.conflicts.intents import Aliases


class Clash(NamedTuple):
    """An unsynced node has a conflict name, since another holds the one that it had."""

    wanted: bytes
    entry: Entry
    made: int  # The seq at which it got the name that it had.


class Carrier:
    """Make it before the provisional rows are dropped."""

    def __init__(
        self,
        tx: Transaction,
        cursor: int,
        upto: int,
        pulled: Callable[[], Iterator[Batch]],
        end: int,
        device: str,
    ) -> None:
        """It takes the rows up to `upto`. `end` is the last seq that was pulled."""
        self._tx, self._cursor, self._end, self._device = tx, cursor, end, device
        self._pulled, self._is_needed = pulled, unsynced.has_any(tx)
        self._packed, self._count = DiskMap[int, bytes](in_memory=64), 0
        self._loose: list[Entry] = []  # In hosts, and out of the table while the server's load.
        self._folders: set[NodeId] = set()  # Unsynced ones, whose rows it carries.
        self.hosts: set[NodeId] = set()  # Those whose rows or names have changed.
        self.moved_hosts: set[NodeId] = set()
        if not self._is_needed:
            return
        self._own, self._theirs = self._seqs(upto)
        changed = (node for node, _ in provisional.nodes_changed(tx, cursor))
        self.hosts.update(node for node in changed if unsynced.is_host(tx, node))
        for batch in replication.changed_rows(tx, cursor, upto):
            if batch.table in unsynced.OWNERS and (rows := list(self._carried(batch))):
                self._packed[self._count] = to_bytes(batch._replace(rows=rows))
                self._count += 1

    def _seqs(self, upto: int) -> tuple[list[int], list[int]]:
        """The last seq of each run, and the server's seq for it."""
        tx, own, theirs = self._tx, [self._cursor], [self._cursor]
        for batch in self._pulled():
            for seq, _, _, _, node, encoded in batch.rows if batch.table == "change" else ():
                if node != ROOT or not isinstance(op := decode(encoded), Withheld):
                    continue
                # When all rows are loaded again, the server still has some of the old ones.
                is_old = seq <= upto and tx.change(seq).operation == encoded
                last = seq if is_old else op.last
                if own[-1] < last <= upto and (is_old or clocks.own_time(tx, last) == op.mark):
                    own.append(last)
                    theirs.append(seq)
        return [*own, LIVE - 1], [*theirs, self._end]

    def _seq(self, own: int) -> int:
        return self._theirs[bisect_left(self._own, own)] if self._cursor < own < LIVE else own

    def _carried(self, batch: Batch) -> Iterator[Row]:
        tx, columns = self._tx, batch.columns
        owners = [columns.index(name) for name in unsynced.OWNERS[batch.table]]
        seqs = [columns.index(name) for name in ("since", "until", "seq") if name in columns]
        for row in map(list, batch.rows):
            if not any(unsynced.has(tx, row[owner]) for owner in owners):
                continue
            is_new = row[seqs[0]] > self._cursor
            for at in seqs:
                row[at] = self._seq(row[at])
            if len(seqs) > 1 and row[seqs[0]] == row[seqs[1]]:
                continue
            if batch.table == "node" and S_ISDIR(row[columns.index("mode")]):
                self._folders.add(row[owners[0]])
            if batch.table == "entry" and not unsynced.has(tx, (entry := Entry(*row)).parent):
                self.hosts.add(entry.parent)
                if is_new:
                    self._loose.append(entry)
                    continue
            yield tuple(row)

    def unload(self) -> None:
        """Call it after the provisional rows are dropped, and before the server's are loaded."""
        tx = self._tx
        for number in range(self._count):
            table, columns, rows = from_bytes(self._packed.get(number) or b"")
            replication.apply_batch(tx.database, Batch(table, list(columns), rows))
        for batch in self._pulled() if self._is_needed else ():
            if batch.table == "node":
                self.hosts.update(row[0] for row in batch.rows if unsynced.is_host(tx, row[0]))
            for entry in (Entry(*row) for row in batch.rows) if batch.table == "entry" else ():
                if entry.until < LIVE and unsynced.is_host(tx, entry.node):
                    self.moved_hosts.add(entry.node)
                if unsynced.is_host(tx, entry.parent):
                    self._lift(unsynced.entries_named(tx, entry.parent, entry.name, entry.since))

    def _lift(self, entries: list[Entry]) -> None:
        for entry in entries:
            unsynced.drop_entry(self._tx, entry)
        self._loose += entries

    def put_back(
        self, aliases: Aliases, note: Callable[[Iterable[Place]], None], top: NodeId | None = None
    ) -> list[Clash]:
        """Give the hosts their unsynced names. `top` takes those whose host is nowhere."""
        tx, homes = self._tx, dict[NodeId, NodeId]()
        for host in self.hosts:
            if tx.find_node(host) is None:
                homes[host] = aliases.node(host)
                if top and tx.find_node(homes[host]) is None:
                    homes[host] = top
                self._lift(unsynced.entries_in(tx, host, 0))
        if not (self._loose or (top is None and (self.hosts or self._folders))):
            return []
        clashes = []
        for entry in self._loose:
            entry = replace(entry, parent=homes.get(entry.parent, entry.parent))
            self.hosts.add(entry.parent)
            note([(entry.parent, entry.name)])
            if (seq := unsynced.first_overlap(tx, entry)) is not None:
                if entry.since < seq:
                    unsynced.add_entry(tx, replace(entry, until=seq))
                aside = self._aside(replace(entry, since=seq))
                note([(aside.parent, aside.name)])
                if entry.until == LIVE:
                    clashes.append(Clash(entry.name, aside, entry.since))
                entry = aside
            unsynced.add_entry(tx, entry)
        self._loose.clear()
        unsynced.add_hosts(tx, self.hosts)
        unsynced.count_subfolders(tx, self.hosts | self._folders)
        provisional.reload(tx)
        return clashes

    def _aside(self, entry: Entry) -> Entry:
        tx = self._tx
        time, is_file = tx.change(entry.since).time, tx.node(entry.node).is_file
        names = conflict_names(entry.name, self._device, time, is_file=is_file)
        others = (replace(entry, name=name) for name in names)
        return next(each for each in others if unsynced.first_overlap(tx, each) is None)
