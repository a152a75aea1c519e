"""A replica's own packs. They stay until the server has acknowledged all that they serve."""

from collections.abc import Awaitable, Callable, Iterable
from functools import cached_property

import trio

from bvfs.catalog.tables import chunks
from bvfs.content import remnants
from bvfs.content.chunker import Chunker
from bvfs.content.manifest import Manifests, chunks_of, parse
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.content.remote_packs import RemotePacks
from bvfs.content.spans import Span
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Content, Location
from bvfs.upkeep.keeper import Use
from bvfs.vault.ledger import Ledger
from bvfs.vault.upload.pack_uploader import PackUploader
from bvfs.vault.write.commit_loop import CommitLoop
from bvfs.vault.write.intake import Intake


class Outbox(PackUploader):
    """No pack is shipped as it is: a push uploads just the chunks that the server lacks."""

    has_grown = False

    def add(self, packs: list[PackId]) -> None:
        for pack in packs:
            self._queue[pack] = size = self._packs.size_in_outbox(pack)
            self.pending_bytes += size
            self.has_grown = True

    @cached_property
    def kept(self) -> set[PackId]:
        """Those that stay for their unsynced chunks. They do not count as pending."""
        return set()

    @cached_property
    def _once_kept(self) -> set[PackId]:
        return set()

    def keep(self, pack: PackId) -> None:
        self.kept.add(pack)
        self.pending_bytes -= self._queue.pop(pack, 0)

    def reconsider(self) -> None:
        """The kept packs are to be kept again, or else released."""
        self.add(list(self.kept))
        self._once_kept |= self.kept
        self.kept.clear()

    async def drain(self) -> None:
        pass

    def __contains__(self, pack: PackId) -> bool:
        return pack in self._queue or pack in self.kept

    async def release(
        self,
        uses: Callable[[], Iterable[Use]],
        manifests: Manifests,
        commits: CommitLoop,
        clear_out: Callable[[PackId], Awaitable[bool]],
    ) -> None:
        """Move into the disk cache each closed pack that nothing uses, once it is cleared out."""
        assert isinstance(self._packs, RemotePacks)
        self.has_grown = False
        cleared = {pack for pack in self._unused(uses, manifests) if await clear_out(pack)}
        if not cleared:
            return
        # Again, since a write may have come to rely on one meanwhile.
        free = {pack: self._queue[pack] for pack in cleared & self._unused(uses, manifests)}
        for pack, size in free.items():
            self._ledger.run(chunks.mark_stored, pack, size)
            self.pending_bytes -= self._queue.pop(pack)
        if free:
            await commits.commit()
        for pack, size in free.items():
            path = self._packs.outbox / pack.hex()
            if pack in self._once_kept:  # Its bytes were erased, and their room is wanted.
                self._once_kept.remove(pack)
                await trio.to_thread.run_sync(path.unlink)
            else:
                await trio.to_thread.run_sync(self._packs.cache.adopt, Span(pack, 0, size), path)

    def _unused(self, uses: Callable[[], Iterable[Use]], manifests: Manifests) -> set[PackId]:
        if not self._queue:
            return set()
        rows, seen = self._ledger.rows, set[bytes]()
        needed: set[ChunkId] = set()
        for use in uses():
            if isinstance(use, Content):
                needed.update(chunks_of(manifests, parse(use.manifest), seen))
            else:
                needed.add(use)
        return self.waiting - {copy.pack for chunk in needed for copy in chunks.locate(rows, chunk)}


class ReplicaIntake(Intake):
    """The server may free a chunk at any time, so only a copy in the outbox counts as stored."""

    def __init__(
        self, ledger: Ledger, packs: Packs, reader: Reader, chunker: Chunker, outbox: Outbox
    ) -> None:
        super().__init__(ledger, packs, reader, chunker)
        self._outbox = outbox

    def keeps_all(self, chunk: ChunkId, kept: bytes = remnants.WHOLE) -> bool:
        return any(remnants.includes(copy.kept, kept) for copy in self._copies(chunk))

    def _copies(self, chunk: ChunkId) -> list[Location]:
        return [
            copy
            for copy in self._reader.locate(chunk)
            if copy.pack in self._outbox or any(copy.pack == pack.writer.id for pack in self._open)
        ]
