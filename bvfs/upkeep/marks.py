"""The manifest pages, the chunks and the ranges of chunks that a vault needs."""

import struct
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from bvfs.catalog import scans
from bvfs.catalog.spill import DiskSet
from bvfs.catalog.tables import chunks
from bvfs.catalog.tables.garbage import Candidate
from bvfs.content import remnants
from bvfs.content.manifest import Manifests, Page, parse
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, NodeId
from bvfs.model.records import Content
from bvfs.upkeep.keeper import Keeper

_CHECK_IN_EVERY = 1000
_RANGE = struct.Struct(">QQ")  # It follows the name in each mark.
_ALL = _RANGE.pack(0, 2**64 - 1)
_LAST = b"\xff" * _RANGE.size


class Marks:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper, self._marks = keeper, DiskSet()
        self._walked = DiskSet()  # A page may be marked, and what it names not yet.
        self._manifests = Manifests(partial(chunks.page, keeper.rows), keeper.packs.coding.digest)
        self._count = 0
        self._long: dict[NodeId, bytes] = {}
        self.partly_needed: dict[ChunkId, bytes] = {}  # Of those asked about, with their ranges.

    @property
    def long_files(self) -> list[bytes]:
        """The present manifests that have more than one page."""
        nodes = map(self._keeper.rows.find_node, self._long)
        return [self._long[node.id] for node in nodes if node and node.links]

    def mark_all(self, *, urgent: bool) -> None:
        """Raises Damaged if a manifest cannot be read: nobody knows what it needs."""
        with self._keeper.marking(urgent=urgent) as uses:
            for use in uses:
                if isinstance(use, Content):
                    with suppress(Damaged):  # An earlier run may have freed what a late plan names.
                        self._mark(parse(use.manifest))
                else:
                    self._mark_whole([use])
            self._walked.clear()
            for version in scans.versions(self._keeper.rows):
                self._long.pop(version.node, None)
                if version.content is not None:
                    self._mark(root := parse(version.content.manifest))
                    if root.level:
                        self._long[version.node] = version.content.manifest

    def catch_up(self) -> None:
        self._mark_whole(self._keeper.newly_used())

    def needed_among(self, batch: list[Candidate]) -> set[bytes]:
        """The batch is in the order of its names."""
        needed = defaultdict[bytes, list[remnants.Range]](list)
        for mark in self._marks.between(batch[0].name, batch[-1].name + _LAST):
            needed[mark[: -_RANGE.size]].append(_RANGE.unpack(mark[-_RANGE.size :]))
        for name, _, size, _ in batch:
            ranges = needed.get(name, [])
            if not ranges or (0, size) in ranges or any(end > size for _, end in ranges):
                continue
            if remnants.is_possible(kept := remnants.united(ranges), size):
                self.partly_needed[name] = kept
        return set(needed)

    def close(self) -> None:
        self._marks.close()
        self._walked.close()

    def _mark_whole(self, names: Iterable[bytes]) -> None:
        for name in names:
            self._marks.update([name + _ALL])
            self.partly_needed.pop(name, None)

    def _mark(self, page: Page) -> None:
        self._count += 1
        if self._count % _CHECK_IN_EVERY == 0:
            self.catch_up()
        if not page.level:
            self._marks.update(n + _RANGE.pack(at, at + count) for n, at, count in page.runs if n)
            return
        names = [name for name, _, _ in page.runs if name]
        self._mark_whole(names)
        for name in names:
            if self._walked.add(name):
                self._mark(self._manifests.page(name))
