"""What deleting each snapshot would free, once the past is pruned and collected."""

from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from operator import itemgetter

from bvfs.catalog import past, scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import erasing, snapshots
from bvfs.content import remnants
from bvfs.content.manifest import parse, runs_of
from bvfs.content.reader import Reader
from bvfs.model.ids import LIVE, ChunkId
from bvfs.model.records import Version
from bvfs.namespace import groups
from bvfs.namespace.rules.erasure import Spared

_Use = tuple[int, int, str | None]  # A range of a chunk, and the one snapshot that keeps it.


class _SparedAnyway(Spared):
    def _has_snapshot(self, start: int, end: int) -> bool:
        return False


class _Keepers:
    """Who keeps a version from being pruned."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._anyway = rows, _SparedAnyway(rows, everywhere=False)
        self._snapshots = sorted((each.seq, each.name) for each in snapshots.every(rows))
        self._databases: dict[bytes, list[tuple[int, int, set[str | None]]]] = {}

    def of(self, version: Version) -> set[str | None]:
        """Some of the snapshots' names, which are enough to tell one from many. None is no name."""
        found, end = self._own(version), erasing.replaced_at(self._rows, version)
        for stay in groups.databases_ever(self._rows, version.node):
            first, last = max(stay.since, version.seq), min(stay.until, end)
            for since, until, keepers in self._kept_of(stay.node):
                found |= keepers if max(first, since) < min(last, until) else set()
        return found

    def _own(self, version: Version) -> set[str | None]:
        if version in self._anyway:
            return {None}
        found, end = set[str | None](), erasing.replaced_at(self._rows, version)
        for entry in past.entries_ever(self._rows, version.node):
            first = bisect_left(self._snapshots, (max(version.seq, entry.since), ""))
            shown = self._snapshots[first : first + 2]
            found.update(name for seq, name in shown if seq < min(end, entry.until))
        return found

    def _kept_of(self, database: bytes) -> list[tuple[int, int, set[str | None]]]:
        """A database's logs stay with each version of it that does."""
        if database not in self._databases:
            versions = self._rows.versions(database)
            ends = [*(each.seq for each in versions[1:]), LIVE]
            self._databases[database] = [
                (each.seq, end, keepers)
                for each, end in zip(versions, ends, strict=False)
                if each.content and groups.may_be_database(each) and (keepers := self._own(each))
            ]
        return self._databases[database]


def snapshot_sizes(reader: Reader) -> Counter[str]:
    """By name, the stored bytes that nothing else protects. The rows must hold still."""
    keepers, own = _Keepers(reader.rows), defaultdict[str | None, set[bytes]](set)
    for version in scans.versions(reader.rows):
        if version.content and (found := keepers.of(version)):
            own[found.pop() if len(found) == 1 else None].add(version.content.manifest)

    def runs(roots: set[bytes], seen: set[bytes]) -> Iterator[tuple[ChunkId, int, int]]:
        return (run for root in roots for run in runs_of(reader.manifests, parse(root), seen))

    kept, pages = own.pop(None, set()), set[bytes]()
    deque(runs(kept, pages), 0)
    uses = defaultdict[ChunkId, set[_Use]](set)
    for name, roots in own.items():
        for chunk, offset, length in runs(roots, _Layered(pages)):
            uses[chunk].add((offset, offset + length, name))
    for chunk, offset, length in runs(kept, set()):
        if chunk in uses:
            uses[chunk].add((offset, offset + length, None))
    sizes = Counter[str]()
    for chunk, ranges in uses.items():
        for name, alone in _needed_alone(ranges).items():
            for copy in reader.locate(chunk):
                sizes[name] += copy.length * alone // remnants.length(copy.kept, copy.size)
    return sizes


def _needed_alone(uses: set[_Use]) -> Counter[str]:
    """How many bytes of a chunk each snapshot needs, and nothing else does."""
    edges = [edge for start, end, name in uses for edge in ((start, 1, name), (end, -1, name))]
    alone, users, last = Counter[str](), Counter[str | None](), 0
    for at, step, name in sorted(edges, key=itemgetter(0)):
        if at > last and len(users) == 1 and (user := next(iter(users))) is not None:
            alone[user] += at - last
        last = at
        users[name] += step
        if not users[name]:
            del users[name]
    return alone


class _Layered(set[bytes]):
    """It holds all of another set, to which it adds nothing."""

    def __init__(self, below: set[bytes]) -> None:
        super().__init__()
        self._below = below

    def __contains__(self, item: object) -> bool:
        return item in self._below or super().__contains__(item)
