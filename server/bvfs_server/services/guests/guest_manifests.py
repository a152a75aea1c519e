"""A version's manifest as a guest's device has it: it names no byte that the version lacks."""

import hmac
import logging
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import groupby, islice
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks
from bvfs.content.manifest import Manifests, Run, build, parse, runs_of
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, NodeId
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.records import Location
from bvfs.stores.protocol import StoreError
from bvfs_server.db import locations
from bvfs_server.db.session import DbSession
from bvfs_server.services.guests import guest_chunks
from bvfs_server.services.guests.guest_chunks import Source, source_of
from bvfs_server.services.server import CODING

log = logging.getLogger(__name__)

Fetch = Callable[[ChunkId, list[Location]], bytes]
_REBUILT_RUNS = 500_000  # A few pages can stand for any number of runs.


class Manifest(NamedTuple):
    root: bytes
    pages: dict[bytes, bytes]
    sources: dict[ChunkId, Source]  # Of all its chunks; empty if the guest may not read one.


def note_own(
    session: DbSession, device: bytes, node: NodeId, number: int, stored: bytes, own: Manifest
) -> None:
    """The device gets its own save back as it sent it, since its next edits build on that."""
    add = """INSERT INTO guest_save (device, node, number, stored, own) VALUES (?, ?, ?, ?, ?)
        ON CONFLICT (device, node) DO UPDATE
        SET number = excluded.number, stored = excluded.stored, own = excluded.own"""
    packed = to_bytes((own.root, list(own.pages.items()), list(own.sources.items())))
    session.query(add, device, node, number, stored, packed)


def own_saves(
    session: DbSession, device: bytes, nodes: Collection[NodeId]
) -> dict[tuple[NodeId, int, bytes], Manifest]:
    """By the node, the version's number and the manifest that the tree has."""
    sql = "SELECT node, number, stored, own FROM guest_save WHERE device = ? AND node = ANY(?)"
    found = {}
    for node, number, stored, packed in session.query(sql, device, list(nodes)):
        root, pages, sources = from_bytes(packed)
        named = {name: Source(*source) for name, source in sources}
        found[node, number, stored] = Manifest(root, dict(pages), named)
    return found


class Slicer:
    """A slice that cannot be read gets a stand-in for a name, which tells nothing of its bytes.

    Without `fetch` it leaves the store alone, and that goes for every slice that is new.
    """

    def __init__(self, session: DbSession, key: bytes, fetch: Fetch | None = None) -> None:
        self._session, self._key, self._fetch = session, key, fetch
        self._manifests = Manifests(partial(chunks.page, Rows(session)), CODING.digest)
        self.has_stand_ins = False

    def sliced(self, roots: Collection[bytes]) -> dict[bytes, Manifest]:
        walked = {root: self._walk(root) for root in roots}
        names = self._names({source for sources, _ in walked.values() for source in sources})
        found = {}
        for root, (sources, below) in walked.items():
            if all(names[source] == source.chunk for source in sources):
                made = root, locations.pages_of(self._session, below) if below else {}
            else:
                made = self._rebuilt(root, names)
            found[root] = Manifest(*made, {names[source]: source for source in sorted(sources)})
        return found

    def _walk(self, root: bytes) -> tuple[set[Source], set[bytes]]:
        pages: set[bytes] = set()
        return {Source(*run) for run in runs_of(self._manifests, parse(root), pages)}, pages

    def _rebuilt(
        self, root: bytes, names: dict[Source, ChunkId]
    ) -> tuple[bytes, dict[bytes, bytes]]:
        """Built anew, since even where a page ends tells a little of a stored chunk's name."""

        def shown(run: Run) -> Run:
            return Run(names[source_of(run)], 0, run.length) if run.chunk else run

        page = parse(root)
        runs = list(islice(self._manifests.runs(page, 0, page.ends[-1]), _REBUILT_RUNS))
        if len(runs) == _REBUILT_RUNS:
            return self._manifests.rewritten(page, shown)
        return build(list(map(shown, runs)), CODING.digest)

    def _names(self, sources: set[Source]) -> dict[Source, ChunkId]:
        copies = locations.copies_of(self._session, {source.chunk for source in sources})
        whole = {Source(chunk, 0, found[0].size) for chunk, found in copies.items()}
        names = {source: source.chunk for source in sources & whole}
        hashed = guest_chunks.names_of(self._session, sources - whole)
        names.update((source, name) for source, name in hashed if name != self._stand_in(source))
        for chunk, slices in groupby(sorted(sources - names.keys()), lambda source: source.chunk):
            names.update(self._hashed(chunk, copies.get(chunk, []), list(slices)))
        return names

    def _hashed(
        self, chunk: ChunkId, copies: list[Location], slices: list[Source]
    ) -> Iterator[tuple[Source, ChunkId]]:
        try:
            data = self._fetch and self._fetch(chunk, copies)
        except (Damaged, StoreError) as error:  # One such file must not keep all others from view.
            log.warning("A guest cannot read a file for now: %s", error.cause)
            data, self.has_stand_ins = None, True
        for each in slices:
            yield each, CODING.digest(each.cut(data)) if data else self._stand_in(each)

    def _stand_in(self, source: Source) -> ChunkId:
        return hmac.digest(self._key, b"slice\n" + to_bytes(source), "sha256")
