"""What deleting each snapshot would free, once the past is pruned and collected."""

from bisect import bisect_left
from collections import Counter, defaultdict

from bvfs.catalog import past, scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import erasing, snapshots
from bvfs.content.manifest import chunks_of, parse
from bvfs.content.reader import Reader
from bvfs.model.ids import LIVE
from bvfs.model.records import Location, Version
from bvfs.namespace import groups
from bvfs.namespace.rules.erasure import Spared
from bvfs.upkeep.stats import new_copies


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
    keepers, kept = _Keepers(reader.rows), set[bytes]()
    own = defaultdict[str, list[bytes]](list)
    for version in scans.versions(reader.rows):
        if version.content and (found := keepers.of(version)):
            if (name := found.pop()) is not None and not found:
                own[name].append(version.content.manifest)
            else:
                for _ in chunks_of(reader.manifests, parse(version.content.manifest), kept):
                    pass
    users: dict[Location, str | None] = {}
    for name, manifests in own.items():
        seen = _Layered(kept)
        for copy in (c for manifest in manifests for c in new_copies(reader, manifest, seen)):
            users[copy] = None if copy in users else name
    sizes = Counter[str]()
    for copy, user in users.items():
        if user is not None:
            sizes[user] += copy.length
    return sizes


class _Layered(set[bytes]):
    """It holds all of another set, to which it adds nothing."""

    def __init__(self, below: set[bytes]) -> None:
        super().__init__()
        self._below = below

    def __contains__(self, item: object) -> bool:
        return item in self._below or super().__contains__(item)
