"""Rows that are fetched in batches, for a plan that would ask for them one by one."""

from bisect import bisect_right
from collections.abc import Collection
from functools import cached_property
from operator import attrgetter

from bvfs.catalog.rows import (
    CHANGE_COLUMNS,
    ENTRY_COLUMNS,
    NODE_COLUMNS,
    VERSION_COLUMNS,
    Rows,
    node_of,
    version_of,
)
from bvfs.model.ids import LIVE, NOW, NodeId
from bvfs.model.operations import Place
from bvfs.model.records import Change, Entry, Node, Version

_MOST = 50  # Of one key's rows. A file with a longer past is asked for as usual.
_AT_PLACES = f"""SELECT found.* FROM unnest(?::bytea[], ?::bytea[]) AS wanted (p, n), LATERAL (
    SELECT {ENTRY_COLUMNS} FROM entry WHERE parent = p AND name = n
    ORDER BY until LIMIT {_MOST}
) found"""
_OF_NODES = f"""SELECT found.* FROM unnest(?::bytea[]) AS wanted (n), LATERAL (
    SELECT {ENTRY_COLUMNS} FROM entry WHERE node = n ORDER BY until LIMIT {_MOST}
) found"""
_NODES = f"""SELECT found.* FROM unnest(?::bytea[]) AS wanted (n), LATERAL (
    SELECT {NODE_COLUMNS}, until FROM node WHERE id = n AND until > ? ORDER BY until LIMIT {_MOST}
) found"""
_VERSIONS = f"""SELECT found.* FROM unnest(?::bytea[], ?::bigint[]) AS wanted (id, n), LATERAL (
    SELECT {VERSION_COLUMNS} FROM version WHERE node = id AND number = n LIMIT 1
) found"""
_CHANGES = f"SELECT {CHANGE_COLUMNS} FROM change WHERE seq = ANY(?)"


class PreloadedRows(Rows):
    """It knows these places, and these nodes from `since` on. The tree must stay as it is."""

    def __init__(
        self, rows: Rows, nodes: Collection[NodeId], places: Collection[Place], since: int
    ) -> None:
        super().__init__(rows.database)
        self._since, self._head = since, rows.head()
        self._at: dict[Place, list[Entry]] = {}
        self._load_places(places)
        held = {entry.node for entries in self._at.values() for entry in entries}
        wanted = list({*nodes, *held, *(folder for folder, _ in places)})
        names: dict[NodeId, list[Entry]] = {node: [] for node in wanted}
        for row in self.query(_OF_NODES, wanted):
            names[row[2]].append(Entry(*row))
        self._names = {node: found for node, found in names.items() if len(found) < _MOST}
        named = {(each.parent, each.name) for found in names.values() for each in found}
        self._load_places(named.difference(places))
        states: dict[NodeId, list[tuple[int, Node]]] = {node: [] for node in wanted}
        for row in self.query(_NODES, wanted, since):
            states[row[0]].append((row[-1], node_of(row[:-1])))
        self._states = {node: found for node, found in states.items() if len(found) < _MOST}
        self._versions: dict[tuple[NodeId, int], Version] = {}
        if numbers := {(each.id, each.version) for found in states.values() for _, each in found}:
            found = self.query(_VERSIONS, *map(list, zip(*numbers, strict=True)))
            self._versions = {row[:2]: version_of(row) for row in found}

    def _load_places(self, places: Collection[Place]) -> None:
        at: dict[Place, list[Entry]] = {place: [] for place in places}
        if places:
            for row in self.query(_AT_PLACES, *map(list, zip(*places, strict=True))):
                at[row[:2]].append(Entry(*row))
        self._at |= {place: found for place, found in at.items() if len(found) < _MOST}

    @cached_property
    def _changes(self) -> dict[int, Change]:
        """Those that gave or took one of the names."""
        entries = (entry for found in self._at.values() for entry in found)
        seqs = {seq for entry in entries for seq in (entry.since, entry.until)}
        return {row[0]: Change(*row) for row in self.query(_CHANGES, list(seqs))}

    def change(self, seq: int) -> Change:
        return self._changes.get(seq) or super().change(seq)

    def holders(self, parent: NodeId, name: bytes, most: int = LIVE) -> list[Entry]:
        found = self._at.get((parent, name))
        return super().holders(parent, name, most) if found is None else found[:most]

    def entries_ever(self, node: NodeId) -> list[Entry]:
        return list(self._names[node]) if node in self._names else super().entries_ever(node)

    def head(self) -> int:
        return self._head

    def find_node(self, node: NodeId, seq: int = NOW) -> Node | None:
        if seq < self._since or node not in self._states:
            return super().find_node(node, seq)
        found = next((state for until, state in self._states[node] if until > seq), None)
        return found if found and found.since <= seq else None

    def entry(self, parent: NodeId, name: bytes, seq: int = NOW) -> Entry | None:
        if (entries := self._at.get((parent, name))) is None:
            return super().entry(parent, name, seq)
        index = bisect_right(entries, seq, key=attrgetter("until"))
        return entries[index] if entries[index:] and entries[index].since <= seq else None

    def entries_of(self, node: NodeId, seq: int = NOW) -> list[Entry]:
        if node not in self._names:
            return super().entries_of(node, seq)
        return [entry for entry in self._names[node] if entry.since <= seq < entry.until]

    def version(self, node: NodeId, number: int) -> Version:
        return self._versions.get((node, number)) or super().version(node, number)
