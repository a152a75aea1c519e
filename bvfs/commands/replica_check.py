"""What `check` and `stats` need on a replica, whose catalog does not say where chunks lie."""

from collections.abc import Iterator
from functools import partial

from bvfs.catalog import scans
from bvfs.catalog.tables import chunks
from bvfs.content.reader import Reader
from bvfs.control.session import Session
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, NodeId
from bvfs.model.progress import Progress
from bvfs.model.records import Location, PackState
from bvfs.namespace import paths
from bvfs.protocol.wire import HASHES
from bvfs.upkeep import check


class Survey(Reader):
    """Knows the server's copy of each chunk that these nodes ever had, or else the unsent one.

    The session's rows must hold still while it is made and used.
    """

    def __init__(self, session: Session, nodes: set[NodeId] | None = None) -> None:
        super().__init__(session.rows, session.reader.fetch, session.packs.coding)
        self._session = session
        self._unsent = {
            copy.chunk: copy
            for pack in chunks.packs_in_state(self.rows, PackState.WRITING)
            for copy in chunks.in_pack(self.rows, pack)
        }
        needed = list(check.chunks_needed(self.rows, self, nodes))
        self._stored: dict[ChunkId, Location] = {}
        for start in range(0, len(needed), HASHES):
            self._stored.update(self._resolve(needed[start : start + HASHES]))

    def _resolve(self, wanted: list[ChunkId]) -> dict[ChunkId, Location]:
        found = {copy[0]: Location(*copy) for copy in self._session.holder().resolve(wanted)}
        return {chunk: found[chunk] for chunk in wanted if chunk in found}

    def locate(self, chunk: ChunkId) -> list[Location]:
        stored, unsent = self._stored.get(chunk), self._unsent.get(chunk)
        if stored and not stored.kept:
            return [stored]
        return [copy for copy in (unsent, stored) if copy]  # The outbox may have more of it.

    def faults(self, progress: Progress) -> Iterator[check.Fault]:
        """Read each chunk, from the server's store if it is there."""
        packs = self._session.packs
        progress.expect(sum(copy.length for copy in self._stored.values()))
        for pack, copies in check.by_pack(self._stored.values()).items():
            self._resolve([copies[0].chunk])  # For a URL that is fresh.
            try:
                yield from check.chunk_faults(packs, copies, partial(packs.read, pack))
            except Damaged as error:
                yield error.cause, copies
            progress.advance(sum(copy.length for copy in copies))
        whole = {chunk for chunk, copy in self._stored.items() if not copy.kept}
        for chunk in self._unsent.keys() - whole:
            try:
                self.chunk(chunk)
            except Damaged as error:
                yield error.cause, [self._unsent[chunk]]


def check_replica(
    session: Session, path: bytes, *, data: bool, progress: Progress
) -> list[check.Problem]:
    rows = session.rows
    session.holder()  # It may write to the catalog as it starts.
    with rows.steady():
        nodes = scans.nodes_ever_at(rows, paths.parts(path)) if paths.parts(path) else None
        survey = Survey(session, nodes)
        faults = survey.faults(progress) if data else ()
        lost = {copy: cause for cause, copies in faults for copy in copies}
        problems = check.catalog_problems(rows, with_chunks=False)
        return problems + check.version_problems(rows, survey, nodes, lost)
