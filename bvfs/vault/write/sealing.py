"""From a spool, which the caller holds, or from a draft, to the content of a version."""

import errno
import logging
from functools import partial

import trio

from bvfs.catalog.tables import chunks
from bvfs.content import manifest
from bvfs.content.chunker import Cut
from bvfs.content.manifest import Run
from bvfs.folder.spool_format import Piece
from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.model.records import EMPTY, Content
from bvfs.vault.health import Work
from bvfs.vault.ledger import Ledger
from bvfs.vault.read.chunk_reader import Reading
from bvfs.vault.write.intake import SMALL, Intake
from bvfs.vault.write.spool import Extent, Spool, SpoolDamaged

log = logging.getLogger(__name__)
_RANGES_PER_TURN = 32


class Sealing:
    def __init__(self, ledger: Ledger, intake: Intake, reading: Reading) -> None:
        self._ledger, self._intake, self._reading = ledger, intake, reading
        self._manifests, self._coding = reading.manifests, intake.coding
        self.window = intake.window

    def quick_content(self, spool: Spool) -> Content | None:
        """The content of a small file that was written whole, which needs no waiting."""
        size = spool.size
        if not size:
            return EMPTY
        if size > SMALL or spool.extents.in_memory != size:
            return None
        if size == spool.base.size and spool.base.digest is None:
            return None
        return self.small_content(_bytes_of(spool, spool.extents.items))

    def small_content(self, data: bytes) -> Content:
        """A whole file of one small chunk, whose name is therefore the file's digest."""
        run, size = self._intake.take_small(data), len(data)
        return Content(manifest.build([run], self._coding.digest)[0], size, size, run.chunk)

    async def content(self, spool: Spool) -> Content:
        """What the spool holds. That is its base, if the bytes prove to be the same."""
        if content := self.quick_content(spool):
            return content
        if await self._is_unchanged(spool):
            if spool.extents.covered == spool.size:
                await self._take_base(spool)
            return spool.base
        await self.chunk_all(spool)
        runs = self._runs(spool)
        whole = spool.hasher.digest() if spool.hasher and spool.hashed == spool.size else None
        content = self.describe(runs, whole or self._lone_chunk(spool, runs))
        if not whole and (original := spool.copy_of) and original.manifest == content.manifest:
            return original  # It may have a digest.
        return content

    def _lone_chunk(self, spool: Spool, runs: list[Run]) -> bytes | None:
        """If a new file's own bytes make one whole chunk, that chunk's name is their digest."""
        if len(runs) > 1 or spool.base.size or spool.file or not spool.appended_only:
            return None
        chunk, _, length = runs[0]
        copies = self._reading.reader.locate(chunk) if chunk else []
        return chunk if copies and copies[0].size == length else None

    async def _take_base(self, spool: Spool) -> None:
        """A cache may have shown the base to be the same, while its packs are gone."""
        runs = self._manifests.runs(manifest.parse(spool.base.manifest), 0, spool.size)
        for chunk in dict.fromkeys(run.chunk for run in runs if run.chunk):
            for copy in self._reading.reader.locate(chunk)[:1]:
                whole = Run(chunk, 0, copy.size)  # A cache must not bring back what was erased.
                if not copy.kept and (data := await self._reading.at_hand([whole])):
                    await self._intake.take([(chunk, memoryview(data))], None)

    def describe(self, runs: list[Run], digest: bytes | None) -> Content:
        root, pages = manifest.build(runs, self._coding.digest)
        if pages:
            self._ledger.note_use(pages)
            self._ledger.run(chunks.add_pages, pages)
        allocated = sum(run.length for run in runs if run.chunk)
        return Content(root, sum(run.length for run in runs), allocated, digest)

    async def chunk_all(self, spool: Spool) -> None:
        try:
            await self._chunk_all(spool)
        except SpoolDamaged as error:
            log.error("%s", error)
            self._ledger.health.faults[Work.READING_SPOOL] = error
            await self._chunk_damage(spool)
            await self._chunk_all(spool)

    async def _chunk_damage(self, spool: Spool) -> None:
        """Only reads of the damaged ranges fail. The rest, and all other work, can be saved."""
        assert spool.file
        for start, end, source in list(spool.extents.items):
            if isinstance(source, Piece):
                try:
                    await trio.to_thread.run_sync(spool.file.read, source, end - start)
                except SpoolDamaged:
                    run = self._intake.take_damaged(spool.file.remains(source, end - start))
                    spool.extents.put(Extent(start, end, run))

    async def _chunk_all(self, spool: Spool) -> None:
        spool.stream_start = spool.stream_end
        for count, (start, end) in enumerate(list(spool.extents.unchunked()), 1):
            if end - start <= SMALL and not 0 < start == spool.hashed:
                await self._chunk_small(spool, start, end)
            else:
                while start < end:
                    start = await self.chunk_window(spool, start, end, more=False)
            if count % _RANGES_PER_TURN == 0:
                await trio.lowlevel.checkpoint()

    async def catch_up(self, spool: Spool) -> None:
        """Chunk the windows by which a writer is ahead, as would have happened in time."""
        while spool.stream_end - spool.stream_start >= self.window:
            start, end = spool.stream_start, spool.stream_end
            spool.stream_start = await self.chunk_window(spool, start, end, more=True)

    async def chunk_window(self, spool: Spool, start: int, end: int, *, more: bool) -> int:
        """Chunk the first window of a written range. Returns how far it got.

        It stops short of an unfinished chunk, unless the range ends there and no `more` follows.
        """
        hasher = None
        if start == spool.hashed:
            hasher = spool.hasher.copy() if spool.hasher else self._coding.hasher()
        stop = min(end, start + self.window)
        cut = await self._cut(spool, start, stop, more=more or stop < end)
        following = start + sum(len(data) for _, data in cut)
        cut_ahead = partial(self._cut_ahead, spool, following)
        runs = await self._intake.take(cut, hasher, cut_ahead if stop < end else None)
        if runs:
            spool.extents.clear(start, following)  # Or each run would copy the rest of a write.
        for run in runs:
            spool.extents.put(Extent(start, start := start + run.length, run))
        if hasher:
            spool.hasher, spool.hashed = hasher, start
        return start

    async def _cut(self, spool: Spool, start: int, end: int, *, more: bool) -> Cut:
        extents, ahead, spool.cut_ahead = spool.extents.within(start, end), spool.cut_ahead, None
        if more and ahead and ahead[0] == extents:
            return ahead[1]
        return await self._intake.cut(partial(_bytes_of, spool, extents), more=more)

    async def _cut_ahead(self, spool: Spool, start: int) -> None:
        """Cut the next window while the disk takes this one. Writers may still change it."""
        extents = spool.extents.within(start, start + self.window)
        if sum(len(data) for *_, data in extents if isinstance(data, bytes)) == self.window:
            cut = await self._intake.cut(partial(_bytes_of, spool, extents), more=True)
            spool.cut_ahead = extents, cut

    async def _chunk_small(self, spool: Spool, start: int, end: int) -> None:
        """Take in short runs on the left, like a binary counter, so that appends stay few.

        A write in place takes in nothing, or scattered writes would store each other again.
        """
        data = _bytes_of(spool, spool.extents.within(start, end))
        while spool.appended_only and start and len(data) < SMALL // 2:
            reach = min(start, 2 * len(data), SMALL - len(data))
            *others, left = spool.layout(self._manifests, max(start - reach - 1, 0), start)
            is_short = (others or reach == start) and start - left.start <= reach
            if not (is_short and isinstance(left.source, Run) and left.source.chunk):
                break
            if (before := await self._reading.at_hand([left.source])) is None:
                break
            start, data = left.start, bytes(before) + data
        spool.extents.put(Extent(start, end, self._intake.take_small(data)))

    async def _is_unchanged(self, spool: Spool) -> bool:
        """Compare what was written with the base, as far as the base is at hand."""
        size, base = spool.size, manifest.parse(spool.base.manifest)
        if size != spool.base.size:
            return False
        if spool.copy_of or spool.extents.holes:
            return False  # The manifests will tell. A hole in place of zeros is a change.
        if spool.base.digest and spool.extents.covered == size:
            return False  # The hashes will tell.
        ranges = [(extent.start, extent.end) for extent in spool.extents.within(0, spool.kept)]
        if spool.kept < size:
            rewritten = spool.extents.within(spool.kept, size)
            if sum(extent.end - extent.start for extent in rewritten) < size - spool.kept:
                return False  # The manifests will tell, and holes may be vast.
            ranges.append((spool.kept, size))
        for first, last in ranges:
            for start in range(first, last, MIB):
                end = min(start + MIB, last)
                old = await self._reading.at_hand(list(self._manifests.runs(base, start, end)))
                if old is None:
                    return False
                new = await self._reading.at_hand(map(spool.load, spool.extents.within(start, end)))
                if new is None or bytes(old) != bytes(new):
                    return False
        return True

    def _runs(self, spool: Spool) -> list[Run]:
        runs = []
        for extent in spool.layout(self._manifests, 0, spool.size):
            assert isinstance(extent.source, Run)
            runs.append(extent.source)
        return runs


def _bytes_of(spool: Spool, extents: list[Extent]) -> bytes:
    parts = []
    for extent in extents:
        part = spool.load(extent)
        assert isinstance(part, bytes)
        parts.append(part)
    return b"".join(parts)


class Draft:
    """Stores a file's bytes that a command sends front to back, before any node has them."""

    def __init__(self, ledger: Ledger, intake: Intake, sealing: Sealing) -> None:
        self._ledger, self._intake, self._sealing = ledger, intake, sealing
        self.runs: list[Run] = []
        self._buffer = bytearray()
        self._end = 0
        self._hasher = intake.coding.hasher()
        self._has_holes = False

    async def write(self, offset: int, data: bytes) -> None:
        """A gap before `offset` is a hole."""
        self._ledger.admit(len(data) + len(self._buffer))
        if self._ledger.pace.slowed:
            await self._ledger.pace.wait(len(data))
        if offset < self._end:
            raise BvfsError(errno.EINVAL, "The pieces of a file came out of order")
        if offset > self._end:
            await self._chunk(more=False)
            self.runs.append(Run(None, 0, offset - self._end))
            self._has_holes = True
        self._buffer += data
        self._end = offset + len(data)
        if len(self._buffer) >= self._intake.window:
            await self._chunk(more=True)

    async def finish(self, size: int) -> Content:
        if not size:
            return EMPTY
        await self.write(size, b"")
        if not self.runs and size <= SMALL:
            return self._sealing.small_content(bytes(self._buffer))
        await self._chunk(more=False)
        return self._sealing.describe(self.runs, None if self._has_holes else self._hasher.digest())

    async def _chunk(self, *, more: bool) -> None:
        if len(self._buffer) > SMALL:
            cut = await self._intake.cut(partial(bytes, self._buffer), more=more)
            runs = await self._intake.take(cut, self._hasher)
        elif data := bytes(self._buffer):
            runs = [self._intake.take_small(data)]
            self._hasher.update(data)
        else:
            return
        self.runs += runs
        del self._buffer[: sum(run.length for run in runs)]
