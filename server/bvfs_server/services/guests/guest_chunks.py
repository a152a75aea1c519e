"""The chunks that a guest may read and name: those they sent, and those of files they may see.

A file may use only part of a stored chunk, whose other bytes were overwritten or cut off. A guest
knows such a part as a chunk of its own, a *slice*, which is named by the hash of its own bytes.
To a guest, every other chunk is one that the server does not have.
"""

import hmac
import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache, partial
from itertools import groupby, islice
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks
from bvfs.content.coding import CLEAR, RAW
from bvfs.content.manifest import Manifests, Run, build, parse, runs_of
from bvfs.content.reader import has_part, part_of
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, NodeId
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.records import Location
from bvfs.stores.protocol import StoreError
from bvfs_server.db import locations
from bvfs_server.db.connections import DbSession
from bvfs_server.services.accounts import grants
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.guests import guest_rows
from bvfs_server.services.server import CODING

log = logging.getLogger(__name__)

Fetch = Callable[[ChunkId, list[Location]], bytes]
_REBUILT_RUNS = 500_000  # A few pages can stand for any number of runs.
_STANDS = """(number = 0 OR EXISTS (SELECT 1 FROM version v
    WHERE v.node = g.node AND v.number = g.number AND manifest IS NOT NULL))"""


class Source(NamedTuple):
    """Where the bytes lie that a guest knows by some name."""

    chunk: ChunkId
    start: int
    length: int

    def cut(self, chunk: bytes) -> bytes:
        return bytes(part_of(chunk, Run(*self)))

    def as_pack(self, name: ChunkId) -> Location:
        """A pack holds other files too, so each chunk stands as a pack of its own."""
        return Location(name, name[:16], 0, self.length, self.length, RAW, CLEAR)


class KnownChunks(NamedTuple):
    source: Source
    # A mount of 0.1.0 knew stored chunks by name, and its unsent work may use what it saw of them.
    only: tuple[range, ...] | None = None

    def allows(self, start: int, length: int) -> bool:
        parts = (range(self.source.length),) if self.only is None else self.only
        return any(start in part and start + length <= part.stop for part in parts)

    @property
    def is_readable(self) -> bool:
        return self.allows(0, self.source.length)


Shown = tuple[ChunkId, NodeId, int, Source]  # With the version that holds it.


def note(session: DbSession, caller: Caller, shown: Iterable[Shown]) -> None:
    add = """INSERT INTO guest_chunk (account, chunk, node, number, source, start, length)
        SELECT ?, * FROM unnest(
            ?::bytea[], ?::bytea[], ?::bigint[], ?::bytea[], ?::bigint[], ?::bigint[])
        ON CONFLICT (account, chunk, node) DO UPDATE SET number = excluded.number,
            source = excluded.source, start = excluded.start, length = excluded.length"""
    oldest_first = sorted((*each[:3], *each[3]) for each in shown)
    if once := {each[:2]: each for each in oldest_first}.values():
        session.query(add, caller.account, *map(list, zip(*once, strict=True)))


def note_sent(session: DbSession, caller: Caller, chunks: Collection[ChunkId]) -> None:
    sizes = locations.sizes_of(session, chunks).items()
    note(session, caller, ((chunk, b"", 0, Source(chunk, 0, size)) for chunk, size in sizes))


def _names_of(session: DbSession, slices: Collection[Source]) -> Iterator[tuple[Source, ChunkId]]:
    """The names under which any guest was shown these, which saves hashing them again."""
    sql = """SELECT DISTINCT source, start, length, chunk FROM guest_chunk
        WHERE source = ANY(?) AND source <> chunk"""
    for *source, name in session.query(sql, list({s.chunk for s in slices})) if slices else ():
        if Source(*source) in slices:
            yield Source(*source), name


def known(
    session: DbSession, caller: Caller, names: Collection[ChunkId]
) -> dict[ChunkId, KnownChunks]:
    """Those of these that the caller may know of, and whose bytes the tenant has."""
    if not caller.is_guest:
        sizes = locations.sizes_of(session, names)
        return {name: KnownChunks(Source(name, 0, size)) for name, size in sizes.items()}
    # Of several sources, the chunk itself comes last and so counts: it may replace a damaged one.
    sql = f"""SELECT chunk, node, coalesce(source, chunk), start, length FROM guest_chunk g
        WHERE account = ? AND chunk = ANY(?) AND {_STANDS}
        ORDER BY coalesce(source, chunk) = chunk"""

    @cache
    def is_shared(node: NodeId) -> bool:
        return grants.covering(Rows(session), caller.grants, node) is not None

    noted = session.query(sql, caller.account, list(names)) if caller.grants and names else []
    noted = [row for row in noted if not row[1] or is_shared(row[1])]
    sizes = locations.sizes_of(session, {row[2] for row in noted})
    found, seen = dict[ChunkId, KnownChunks](), defaultdict[ChunkId, list[range]](list)
    told = cache(partial(_parts_told, session, caller))
    for name, node, chunk, start, length in (row for row in noted if row[2] in sizes):
        if length is None and node:
            seen[name] += told(node)[name]
        else:
            found[name] = KnownChunks(Source(chunk, start or 0, length or sizes[chunk]))
    parts = {name: KnownChunks(Source(name, 0, sizes[name]), _merged(seen[name])) for name in seen}
    return parts | found


def drop_erased(session: DbSession) -> None:
    """That a guest was shown a chunk in a version gives no right once that version is erased."""
    session.defer(f"DELETE FROM guest_chunk g WHERE NOT {_STANDS}")


def readable(
    session: DbSession, caller: Caller, names: Collection[ChunkId]
) -> dict[ChunkId, Source]:
    found = known(session, caller, names).items()
    return {name: each.source for name, each in found if each.is_readable}


def _parts_told(session: DbSession, caller: Caller, node: NodeId) -> dict[ChunkId, list[range]]:
    """What the versions of a file that the guest's devices have pulled use of each chunk."""
    told = """SELECT fields FROM guest_row WHERE device IN (SELECT id FROM device WHERE account = ?)
        AND kind = ? AND key BETWEEN ? AND ?"""

    def rows(table: str, first: bytes, last: bytes) -> list[guest_rows.Fields]:
        found = session.query(told, caller.account, table, first, last)
        return [guest_rows.unpacked(table, fields) for (fields,) in found]

    manifests = Manifests(lambda name: rows("page", name, name)[0]["data"], CODING.digest)
    parts, seen = defaultdict[ChunkId, list[range]](list), set[bytes]()
    for version in rows("version", to_bytes([node, 0]), to_bytes([node, 2**63])):
        for chunk, start, length in runs_of(manifests, parse(version["manifest"] or b""), seen):
            parts[chunk].append(range(start, start + length))
    return parts


def _merged(parts: list[range]) -> tuple[range, ...]:
    merged: list[range] = []
    for part in sorted(parts, key=lambda each: each.start):
        if merged and part.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, part.stop))
        else:
            merged.append(part)
    return tuple(merged)


def _source_of(run: Run) -> Source:
    assert run.chunk
    return Source(run.chunk, run.offset, run.length)


class Manifest(NamedTuple):
    """A version's, as a guest's device has it: it names no byte that the version lacks."""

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
            return Run(names[_source_of(run)], 0, run.length) if run.chunk else run

        page = parse(root)
        runs = list(islice(self._manifests.runs(page, 0, page.ends[-1]), _REBUILT_RUNS))
        if len(runs) == _REBUILT_RUNS:
            return self._manifests.rewritten(page, shown)
        return build(list(map(shown, runs)), CODING.digest)

    def _names(self, sources: set[Source]) -> dict[Source, ChunkId]:
        copies = locations.copies_of(self._session, {source.chunk for source in sources})
        whole = {Source(chunk, 0, found[0].size) for chunk, found in copies.items()}
        names = {source: source.chunk for source in sources & whole}
        hashed = _names_of(self._session, sources - whole)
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
            if data and has_part(data, Run(*each)):
                yield each, CODING.digest(each.cut(data))
            else:
                yield each, self._stand_in(each)

    def _stand_in(self, source: Source) -> ChunkId:
        return hmac.digest(self._key, b"slice\n" + to_bytes(source), "sha256")
