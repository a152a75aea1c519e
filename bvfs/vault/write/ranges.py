"""Changing and finding whole ranges of open files by their runs, without touching the bytes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext

import trio

from bvfs.content.manifest import Manifests, Run, parse
from bvfs.model.errors import BvfsError
from bvfs.model.limits import KIB, MIB
from bvfs.model.records import Content
from bvfs.vault.disk_space import CHANGE_BYTES
from bvfs.vault.file_clock import file_time
from bvfs.vault.ledger import Ledger
from bvfs.vault.read.chunk_reader import Cursor, Reading
from bvfs.vault.write.files import Files
from bvfs.vault.write.open_files import Handle
from bvfs.vault.write.spool import Spool
from bvfs.vault.write.spools import Spools

Source = Spool | Content  # A file as it is at one instant. It does not outlive a wait.
_STEP_BYTES, _STEP_RUNS = 64 * MIB, 1000
_RUN_BYTES = 200  # In a manifest and a spool's row, each in the WAL and the catalog.
_FIRST_LOOK = 64 * KIB


def _parts(manifests: Manifests, source: Source, start: int, end: int) -> Iterator[Run | int]:
    """The runs of a range, and the lengths of what is not yet in chunks."""
    if isinstance(source, Content):
        yield from manifests.runs(parse(source.manifest), start, end)
    else:
        for first, last, part in source.layout(manifests, start, end):
            yield part if isinstance(part, Run) else last - first


def seek(manifests: Manifests, source: Source, offset: int, *, hole: bool) -> int:
    """Where the next hole, or the next data, begins. Failing that, where the file ends."""
    if isinstance(source, Content) and source.allocated == source.size:
        return source.size if hole else min(offset, source.size)
    look = _FIRST_LOOK  # It doubles, so that a walk over many holes stays linear.
    while offset < source.size:
        for part in _parts(manifests, source, offset, min(offset + look, source.size)):
            if (isinstance(part, Run) and part.chunk is None) == hole:
                return offset
            offset += part.length if isinstance(part, Run) else part
        look *= 2
    return source.size


class Ranges:
    def __init__(self, ledger: Ledger, spools: Spools, files: Files, reading: Reading) -> None:
        self._ledger, self._spools, self._files = ledger, spools, files
        self._manifests = reading.manifests

    def source_of(self, opened: Handle | Cursor) -> Source:
        if isinstance(opened, Cursor):
            return opened.content
        rows = self._ledger.rows
        return opened.file.spool or rows.content(rows.node(opened.node))

    async def allocate(
        self, handle: Handle, offset: int, length: int, *, zero: bool, grow: bool
    ) -> None:
        """Raises unless there is room now. None is held, since every write goes to new room."""
        node = self._files.current(self._ledger.rows.node(handle.node))
        self._ledger.admit(max(length - node.allocated, CHANGE_BYTES))
        spool = await self._files.spool_for(handle)
        if zero:
            self._punch(spool, offset, length)
        spool.resize(max(spool.size, offset + length) if grow else spool.size, file_time())
        if grow:
            handle.file.place(offset, length, spool.size, appends=False)

    async def punch(self, handle: Handle, offset: int, length: int) -> None:
        """Like deleting, this works on a full disk."""
        self._ledger.admit(0)
        self._punch(await self._files.spool_for(handle), offset, length)

    def _punch(self, spool: Spool, offset: int, length: int) -> None:
        if (length := min(length, spool.size - offset)) > 0:
            spool.splice(self._manifests, offset, Run(None, 0, length), file_time())
        else:
            spool.resize(spool.size, file_time())  # Only the times move.

    async def copy(
        self,
        opened: Handle | Cursor,
        start: int,
        target: Handle,
        offset: int,
        length: int,
        held_back: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> int:
        """Returns how much it copied, which is less at the source's end, or ahead of a fault.

        The ranges must not overlap. Only the source's unsaved writes go as bytes. Each wait for
        the store is inside `held_back`.
        """
        if isinstance(opened, Handle) and not opened.file.writers:
            await self._spools.seal(opened.node)  # That is due anyway, and turns it into runs.
        done = 0
        try:
            while done < length and start + done < self.source_of(opened).size:
                self._ledger.admit()
                spool = await self._files.spool_for(target)
                source = self.source_of(opened)
                end = min(start + length, start + done + _STEP_BYTES, source.size)
                copied, moved = self._copy_some(source, start + done, end, spool, offset + done)
                target.file.place(offset + done, copied, spool.size, appends=False)
                done += copied
                if self._ledger.pace.slowed:
                    with held_back():
                        await self._ledger.pace.wait(moved)
                await trio.lowlevel.checkpoint()
        except (BvfsError, OSError):
            if not done:  # Otherwise the kernel must learn what has changed.
                raise
        return done

    def _copy_some(
        self, source: Source, start: int, end: int, spool: Spool, offset: int
    ) -> tuple[int, int]:
        """Returns how much it copied, and how much of that as bytes.

        It never waits, so gc finds each chunk with the source, with the target, or newly used.
        """
        parts: list[Run | bytes] = []
        copied = moved = 0
        for part in self._loaded(source, start, end):
            parts.append(part)
            copied += part.length if isinstance(part, Run) else len(part)
            moved += 0 if isinstance(part, Run) else len(part)
            if moved >= MIB or len(parts) >= _STEP_RUNS:
                break
        self._ledger.admit(moved + _RUN_BYTES * len(parts) + 1)
        self._ledger.note_use({p.chunk for p in parts if isinstance(p, Run) and p.chunk})
        time = file_time()
        for part in parts:
            if isinstance(part, Run):
                spool.splice(self._manifests, offset, part, time)
                offset += part.length
            else:
                spool.write(offset, part, time)
                offset += len(part)
        if moved < copied:
            spool.copy_of = source if isinstance(source, Content) else source.base
        return copied, moved

    def _loaded(self, source: Source, start: int, end: int) -> Iterator[Run | bytes]:
        if isinstance(source, Content):
            return self._manifests.runs(parse(source.manifest), start, end)
        return map(source.load, source.layout(self._manifests, start, end))
