"""Deciding, behind the writers' backs, which new nodes are unsynced, and which no longer are."""

import time
from collections.abc import Iterator
from contextlib import suppress
from stat import S_ISDIR, S_ISREG
from typing import NamedTuple

import trio

from bvfs.catalog import past
from bvfs.catalog.rows import PAGE_ROWS, Rows
from bvfs.catalog.tables import unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.content import remnants
from bvfs.content.manifest import Run, chunks_of, parse
from bvfs.content.reader import Reader
from bvfs.content.remote_packs import NotHeld
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ChunkId, NodeId
from bvfs.model.operations import Link, Make, Operation, Rename, content_in, decode, places_in
from bvfs.model.records import Entry, Location
from bvfs.namespace import groups, paths
from bvfs.namespace.unsynced import UnsyncedPatterns, in_force
from bvfs.vault.file_status import PathStates
from bvfs.vault.parts import Parts


class Review(NamedTuple):
    """What a rebase is to look at. A step of a catalog reads no clock and no setting itself."""

    patterns: UnsyncedPatterns
    suspects: frozenset[NodeId]
    time: int


def strays_in(rows: Rows, patterns: UnsyncedPatterns, host: NodeId) -> Iterator[Entry]:
    """Its unsynced nodes that nothing holds back any more."""
    entries = unsynced.entries_in(rows, host)
    folder = paths.path_of(rows, host) if entries else None
    for entry in entries if folder else ():
        is_index = entry.name.endswith(groups.INDEX) and unsynced.is_index(rows, entry.node)
        path = paths.join(folder or b"", entry.name)
        if not (is_index or patterns.cover(path, rows.node(entry.node).is_folder)):
            yield entry


class Sorter:
    """No rebase may come between its calls and the use of what they found."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._ledger, self._rows = parts, parts.ledger, parts.ledger.rows
        if not unsynced.has_tables(self._rows):
            self._ledger.run(unsynced.add_tables)
        self._rows.has_unsynced = True
        self.patterns = UnsyncedPatterns(parts.folder.settings().unsynced)
        self.suspects = set(unsynced.hosts(self._rows))  # Hosts that may have strays.
        self.has_crossing = False  # Whether a push has stopped at an operation across the border.
        self.publications = 0  # The rebases that have left a push more to do.
        self._totals: tuple[int, int] | None = None

    def follow(self, stored: list[str] | None) -> None:
        """Take up the setting."""
        if in_force(stored) != self.patterns.lines:
            self.patterns, self.suspects = UnsyncedPatterns(stored), set(unsynced.hosts(self._rows))

    def totals(self) -> tuple[int, int]:
        self._totals = self._totals or unsynced.totals(self._rows)
        return self._totals

    def path_states(self, top: NodeId) -> Iterator[PathStates]:
        """The topmost unsynced paths."""
        rows = self._rows
        for host in unsynced.hosts(rows):
            names = [entry.name for entry in unsynced.entries_in(rows, host)]
            if names and top in paths.ancestry(rows, host) and (path := paths.path_of(rows, host)):
                yield {paths.join(path, name): "unsynced" for name in names}

    def needs_rebase(self) -> bool:
        """Only a rebase can give the server what was unsynced."""
        rows = self._rows
        self.suspects = {h for h in self.suspects if any(strays_in(rows, self.patterns, h))}
        return self.has_crossing or bool(self.suspects)

    def review(self) -> Review:
        """For a rebase that follows with no wait."""
        self.sort()
        return Review(self.patterns, frozenset(self.suspects), time.time_ns())

    def note_rebase(self, has_published: bool, with_changes: bool) -> None:
        self.publications += has_published or self.has_crossing
        self.has_crossing, self.suspects = False, set()
        self._totals = None if with_changes else self._totals

    async def catch_up(self, upto: int) -> None:
        while unsynced.standing(self._rows).sorted < min(upto, self._rows.head()):
            self.sort(PAGE_ROWS)
            await trio.lowlevel.checkpoint()

    def sort(self, most: int | None = None) -> None:
        rows, first = self._rows, unsynced.standing(self._rows).sorted
        last = rows.head() if most is None else min(rows.head(), first + most)
        nodes: dict[NodeId, bool] = {}
        hosts: set[NodeId] = set()
        chunks: set[ChunkId] = set()
        folders: dict[NodeId, bytes] = {}  # Their paths, until one moves.

        def stays(node: NodeId) -> bool:
            return node in nodes or unsynced.has(rows, node)

        for change in past.changes_between(rows, first, last):
            op = decode(change.operation)
            if isinstance(op, Make):
                is_inside = stays(op.parent)
                if op.always_synced and not is_inside:
                    continue
                if self._is_index(op, change.seq):
                    nodes[op.node] = True
                elif is_inside or self._is_covered(op, change.seq, folders):
                    nodes[op.node] = False
            if stays(op.node):
                self._totals = None
                if content := content_in(op):
                    manifests = self._parts.reader.manifests
                    chunks.update(chunks_of(manifests, parse(content.manifest), set()))
                if isinstance(op, Make | Link | Rename):
                    into = {parent for parent, _ in places_in(op) if not stays(parent)}
                    hosts |= into
                    self.suspects |= set() if isinstance(op, Make) else into
            elif isinstance(op, Rename | Link) and rows.node(op.node).is_folder:
                folders.clear()
                if self._may_uncover(op, change.seq):
                    self.suspects |= {*hosts, *unsynced.hosts(rows)}
        if last > first:
            self._ledger.run(_record, nodes, hosts, chunks, last)

    def _is_covered(self, op: Make, seq: int, folders: dict[NodeId, bytes]) -> bool:
        if op.parent not in folders:
            folders[op.parent] = paths.path_of(self._rows, op.parent, seq) or b"/"
        return self.patterns.cover(paths.join(folders[op.parent], op.name), S_ISDIR(op.mode))

    def _may_uncover(self, op: Operation, seq: int) -> bool:
        if self.patterns.are_anchored or not isinstance(op, Rename) or op.exchange:
            return True
        old = paths.path_of(self._rows, op.node, seq - 1)
        return old is not None and self.patterns.cover(old, True)

    def _is_index(self, op: Make, seq: int) -> bool:
        """Only the header of the file beside it can tell. If that cannot be read, it is none."""
        name = groups.database_name(op.name) if op.name.endswith(groups.INDEX) else None
        beside = self._rows.child(op.parent, name, seq) if name and S_ISREG(op.mode) else None
        if beside is None or not beside.is_file:
            return False
        size, reader = len(groups.HEADER), Reader(self._rows, self._held, self._parts.packs.coding)
        with suppress(BvfsError, NotHeld):
            if spool := self._parts.spools.by_node.get(beside.id):
                extents = spool.layout(reader.manifests, 0, min(size, spool.size))
                parts = map(spool.load, extents)
                read = (reader.run(each) if isinstance(each, Run) else each for each in parts)
                return b"".join(read) == groups.HEADER
            content = self._rows.kept_content(self._rows.node(beside.id))
            return groups.is_database(content, reader.stream)
        return False

    def _held(self, chunk: ChunkId, _: list[Location]) -> bytes:
        reader, packs = self._parts.reader, self._parts.packs
        return remnants.owned(
            reader.cache.get(chunk) or packs.fetch_nearby(chunk, reader.locate(chunk))
        )


def _record(
    tx: Transaction, nodes: dict[NodeId, bool], hosts: set[NodeId], chunks: set[ChunkId], seq: int
) -> None:
    unsynced.add(tx, nodes)
    unsynced.add_hosts(tx, hosts)
    unsynced.add_chunks(tx, chunks)
    unsynced.put_standing(tx, unsynced.standing(tx)._replace(sorted=seq))
