"""What takes a space's quota: by why it is kept, by snapshot, and by folder.

It counts whole chunks before compression, as the quota does. A few statements read all that it
needs, since a walk would cost Postgres a round trip for each file.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from threading import Lock
from typing import NamedTuple
from uuid import UUID
from weakref import WeakValueDictionary

from cachetools import TTLCache

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import snapshots
from bvfs.content.manifest import Manifests, chunks_of, parse
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.namespace import paths
from bvfs_server.db.writing import TenantHead, head_of
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import CODING, Server
from bvfs_server.services.sharing.access import Right, authorise

MOST_ROWS = 1_000_000  # Of each table. They are all in memory while it counts.
LARGE_FILES = 10_000
_KEPT_SECONDS = 120
_TOO_MANY = " OR ".join(
    f"EXISTS (SELECT FROM {table} OFFSET ?1)" for table in ("entry", "version", "chunk")
)
_NAMES = "SELECT node, parent, name, since, until FROM entry ORDER BY until"
_VERSIONS = f"""SELECT node, manifest, size, seq, replaced FROM (
    SELECT node, manifest, size, seq,
        lead(seq, 1, {LIVE}) OVER (PARTITION BY node ORDER BY number) AS replaced FROM version
) every WHERE manifest IS NOT NULL"""

_Held = tuple[NodeId, bytes]  # A file, and the manifest of one of its versions.


class PathSizes(NamedTuple):
    name: bytes
    is_folder: bool
    present: int  # The files' own sizes, so each copy counts in full.
    past: int  # What only its old versions and deleted files need.


@dataclass
class Breakdown:
    """A chunk counts once, for the first of these four that needs it."""

    head: TenantHead  # When it was counted.
    is_large: bool  # Then it serves for a while, though the space changes.
    present: int = 0
    snapshots: int = 0
    trash: int = 0
    versions: int = 0
    by_snapshot: Counter[str] = field(default_factory=Counter)  # What no other one needs.
    folders: dict[bytes, list[PathSizes]] = field(default_factory=dict)  # The largest first.


_KEPT: TTLCache[tuple[UUID, int], Breakdown] = TTLCache(4, _KEPT_SECONDS)
_LOCK = Lock()
_TURNS: WeakValueDictionary[UUID, Lock] = WeakValueDictionary()


def of_space(server: Server, caller: Caller) -> Breakdown | None:
    """None if the space is too large to count. Those who ask at once share one count."""
    with _LOCK:
        turn = _TURNS.setdefault(caller.tenant, Lock())
    with turn, server.pool.session(caller.tenant, steady=True) as session:
        authorise(rows := Rows(session), caller, Right.PAST, ROOT)
        head = head_of(session)
        with _LOCK:
            found = _KEPT.get(key := (caller.tenant, head.epoch))
        if found and (found.head == head or found.is_large):
            return found
        if rows.query(f"SELECT {_TOO_MANY}", MOST_ROWS)[0][0]:
            return None
        found = _Census(rows).result(head)
        with _LOCK:
            _KEPT[key] = found
    return found


class _Census:
    def __init__(self, rows: Rows) -> None:
        self._rows, self._snapshots = rows, snapshots.every(rows)
        self._seqs = [each.seq for each in self._snapshots]
        self._sizes: dict[bytes, int] = dict(rows.query("SELECT id, size FROM chunk"))
        pages: dict[bytes, bytes] = dict(rows.query("SELECT id, data FROM page"))
        self._manifests, self._seen = Manifests(pages.__getitem__, CODING.digest), set[bytes]()
        self._places: dict[NodeId, tuple[NodeId, bytes]] = {}  # Each node's last.
        self._holders: dict[tuple[NodeId, bytes], NodeId] = {}  # Each place's last.
        self._live = set[NodeId]()
        self._stays = defaultdict[NodeId, list[tuple[int, int]]](list)
        for node, parent, name, since, until in rows.query(_NAMES):
            self._places[node], self._holders[parent, name] = (parent, name), node
            if until == LIVE:
                self._live.add(node)
            if self._seqs:
                self._stays[node].append((since, until))
        self._present, self._past = Counter[NodeId](), Counter[NodeId]()

    def result(self, head: TenantHead) -> Breakdown:
        found = Breakdown(head, len(self._places) > LARGE_FILES)
        trashed, replaced = list[_Held](), list[_Held]()
        kept = defaultdict[str | None, list[_Held]](list)  # None stands for several snapshots.
        for node, manifest, size, seq, end in self._rows.query(_VERSIONS):
            if end == LIVE and node in self._live:
                self._present[node] = size
                found.present += self._new_bytes(manifest, self._seen)
            elif keepers := self._keepers(node, seq, end):
                kept[None if keepers[1:] else keepers[0]].append((node, manifest))
            else:
                # An editor saves by putting a new file in the old one's place.
                is_there = self._holders.get(self._places.get(node, (ROOT, b""))) in self._live
                (replaced if is_there or node in self._live else trashed).append((node, manifest))
        found.snapshots = self._take(kept.pop(None, []))
        found.by_snapshot = self._alone(kept)
        found.snapshots += sum(map(self._take, kept.values()))
        found.trash, found.versions = self._take(trashed), self._take(replaced)
        found.folders = self._folders()
        return found

    def _keepers(self, node: NodeId, seq: int, end: int) -> list[str]:
        """Enough of the snapshots that show a version to tell one from many."""
        found = set[str]()
        for since, until in self._stays.get(node, ()):
            first = bisect_left(self._seqs, max(seq, since))
            shown = self._snapshots[first : first + 2]
            found.update(each.name for each in shown if each.seq < min(end, until))
        return list(found)

    def _new_bytes(self, manifest: bytes, seen: set[bytes]) -> int:
        chunks = chunks_of(self._manifests, parse(manifest), seen)
        return sum(self._sizes.get(chunk, 0) for chunk in chunks)

    def _take(self, held: list[_Held]) -> int:
        total = 0
        for node, manifest in held:
            total += (size := self._new_bytes(manifest, self._seen))
            self._past[node] += size
        return total

    def _alone(self, kept: dict[str | None, list[_Held]]) -> Counter[str]:
        users: dict[bytes, str | None] = {}
        for name, held in kept.items():
            own = set[bytes]()
            for _, manifest in held:
                for chunk in chunks_of(self._manifests, parse(manifest), own):
                    users[chunk] = None if chunk in users or chunk in self._seen else name
        alone = Counter[str]()
        for chunk, name in users.items():
            if name:
                alone[name] += self._sizes.get(chunk, 0)
        return alone

    def _folders(self) -> dict[bytes, list[PathSizes]]:
        """By path, so a folder that was deleted and made again is one."""
        known: dict[NodeId, bytes] = {ROOT: b"/"}
        inside = defaultdict[bytes, dict[bytes, list[int]]](dict)

        def path_of(folder: NodeId) -> bytes:
            trail: dict[NodeId, bytes] = {}
            while folder not in known and folder not in trail and folder in self._places:
                trail[folder], folder = self._places[folder][::-1]
            path = known.get(folder, b"/")
            for each, name in reversed(trail.items()):
                path = known[each] = paths.join(path, name)
            return path

        def add(folder: bytes, name: bytes, present: int, past: int) -> None:
            sums = inside[folder].setdefault(name, [0, 0])
            sums[0] += present
            sums[1] += past

        for node in (self._present.keys() | self._past.keys()) & self._places.keys():
            parent, name = self._places[node]
            add(known.get(parent) or path_of(parent), name, self._present[node], self._past[node])
        for folder in sorted(set(known.values()) - {b"/"}, key=len, reverse=True):
            sums = inside[folder].values()
            add(*paths.split(folder), sum(s[0] for s in sums), sum(s[1] for s in sums))
        folders = {paths.split(path) for path in inside}
        return {
            folder: [
                PathSizes(name, (folder, name) in folders, *sums)
                for name, sums in sorted(found.items(), key=lambda it: (-sum(it[1]), it[0]))
                if any(sums)
            ]
            for folder, found in inside.items()
        }
