"""Keeping the bytes of unsynced versions in the outbox, which nothing evicts."""

import errno
import logging
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from itertools import filterfalse

import trio

from bvfs.catalog.tables import chunks, unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.content import remnants
from bvfs.content.coding import Bytes
from bvfs.content.manifest import chunks_of, parse
from bvfs.content.pack import PackWriter, finish
from bvfs.model.activities import Activity
from bvfs.model.disk import sync_folder
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import ChunkId, NodeId, PackId
from bvfs.model.limits import MIB
from bvfs.model.operations import Erase, Purge
from bvfs.model.records import Location
from bvfs.namespace.rules import erasure
from bvfs.replica.push.outbox import Outbox, ReplicaIntake
from bvfs.replica.server_reader import ReplicaReading
from bvfs.vault.parts import Parts

log = logging.getLogger(__name__)
_WORTH_KEEPING = 0.5  # Of a pack. From one that has less, the unsynced chunks are copied out.
_PACK_BYTES = 16 * MIB
_AT_ONCE = 2000


class UnsyncedBytes:
    """Call it between rounds, with every change up to the cursor sorted."""

    def __init__(
        self, parts: Parts, outbox: Outbox, intake: ReplicaIntake, reading: ReplicaReading
    ) -> None:
        self._parts, self._ledger, self._rows = parts, parts.ledger, parts.ledger.rows
        self._outbox, self._intake, self._reading = outbox, intake, reading
        self._keep_packs()

    def erase(self, operation: Erase | Purge, by: Activity) -> Erase | Purge | None:
        """Do the part that concerns unsynced nodes. Returns the rest, which is the server's."""
        stays = partial(unsynced.has, self._rows)
        if isinstance(operation, Purge):
            if own := tuple(filter(stays, operation.nodes)):
                self._ledger.apply(operation._replace(nodes=own), by)
            rest = tuple(filterfalse(stays, operation.nodes))
            return operation._replace(nodes=rest) if rest else None
        if versions := tuple(each for each in operation.versions if stays(each[0])):
            # The journal does not tell of it, since no rebase could make it again.
            self._ledger.run(_erase, operation._replace(versions=versions))
            self._outbox.has_grown = True
        others = tuple(each for each in operation.versions if not stays(each[0]))
        return operation._replace(versions=others) if others else None

    async def tend(self) -> None:
        if unsynced.standing(self._rows).erased:
            await self._forget_unused()
        self._keep_packs()

    def _keep_packs(self) -> None:
        for pack in self._outbox.waiting if unsynced.has_any(self._rows) else ():
            if unsynced.share_of(self._rows, pack) >= _WORTH_KEEPING:
                self._outbox.keep(pack)

    async def _forget_unused(self) -> None:
        rows, seen = self._rows, set[bytes]()
        self._ledger.run(unsynced.put_standing, unsynced.standing(rows)._replace(erased=0))
        unused = unsynced.all_chunks(rows)
        after: NodeId | None = b""
        while after is not None:
            manifests, after = unsynced.manifests_after(rows, after)
            for root in map(parse, manifests):
                unused.difference_update(chunks_of(self._reading.manifests, root, seen))
            await trio.lowlevel.checkpoint()
        self._ledger.run(unsynced.drop_chunks, unused)
        self._outbox.reconsider()

    async def fetch_borrowed(self) -> None:
        """A copy of a synced file names the server's chunks, which the server may free."""
        while wanted := unsynced.borrowed(self._rows, _AT_ONCE):
            away = [chunk for chunk in wanted if not self._intake.keeps_all(chunk)]
            if not await self._copy(away, urgent=False):
                cause = "There is no room for the bytes of an unsynced copy of a synced file"
                raise BvfsError(errno.ENOSPC, cause, "Free some space, or delete the copy")
            self._ledger.run(unsynced.mark_here, wanted)
            await trio.lowlevel.checkpoint()

    async def clear_out(self, pack: PackId) -> bool:
        """Copy the unsynced chunks out of a pack that is to leave. False if it must stay."""
        kept, locate = self._outbox.kept, self._reading.reader.locate

        def is_only_here(chunk: ChunkId) -> bool:
            copies = locate(chunk)
            leaving = next((at.kept for at in copies if at.pack == pack), remnants.WHOLE)
            return not any(at.pack in kept and remnants.includes(at.kept, leaving) for at in copies)

        inside = unsynced.chunks_in(self._rows, pack)
        # On a full disk too, since the pack is more than twice as large, and then goes.
        return await self._copy(filter(is_only_here, inside), urgent=True)

    async def _fullest_here(self, chunk: ChunkId) -> Bytes:
        """Memory may still have a remnant of a chunk that was since written whole."""
        if remnants.kept_of(self._reading.reader.cache.get(chunk, b"")):
            del self._reading.reader.cache[chunk]
        return await self._reading.chunk(chunk)

    async def _copy(self, wanted: Iterable[ChunkId], *, urgent: bool) -> bool:
        held: dict[ChunkId, bytes] = {}
        size, load = 0, self._fullest_here if urgent else self._reading.latest
        for chunk in wanted:
            try:
                data = remnants.owned(await load(chunk))
            except Damaged as error:  # `check` names the file. Waiting would mend nothing.
                log.warning("A chunk of an unsynced file is lost: %s", error)
                continue
            if not urgent and self._intake.keeps_all(chunk, remnants.kept_of(data)):
                continue
            held[chunk] = data
            if (size := size + len(data)) >= _PACK_BYTES:
                if not await self._add_pack(held, size, urgent):
                    return False
                held, size = {}, 0
        return not held or await self._add_pack(held, size, urgent)

    async def _add_pack(self, held: dict[ChunkId, bytes], size: int, urgent: bool) -> bool:
        if self._ledger.space.for_rewriting(size, urgent=urgent) < size:
            return False
        locations = await trio.to_thread.run_sync(self._write, held)
        self._ledger.run(chunks.add_chunks, locations)
        self._outbox.keep(locations[0].pack)
        return True

    def _write(self, held: dict[ChunkId, bytes]) -> list[Location]:
        packs = self._parts.packs
        with closing(PackWriter(packs.outbox, packs.coding)) as writer:
            try:
                locations = writer.append(held)
                finish(writer.path, locations, packs.coding)
                sync_folder(packs.outbox)
            except BaseException:
                writer.path.unlink()
                raise
        return locations


def _erase(tx: Transaction, operation: Erase) -> None:
    erasure.erase(tx, operation, "")
    unsynced.put_standing(tx, unsynced.standing(tx)._replace(erased=1))
