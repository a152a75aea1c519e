"""When a file that its writers have closed becomes a version."""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from bvfs.folder.spool_format import Piece
from bvfs.model.ids import NodeId
from bvfs.model.units import SECOND
from bvfs.namespace import groups
from bvfs.vault.health import Work
from bvfs.vault.ledger import Ledger
from bvfs.vault.write.open_files import OpenFile
from bvfs.vault.write.spool import Spool, SpoolDamaged
from bvfs.vault.write.spools import Spools

_SQLITE_JOURNAL = bytes.fromhex("d9d505f920a163d7")
_SQLITE_WAL = bytes.fromhex("377f06")
_AT_ONCE = SECOND
_OUTWAIT_SECONDS = 1.0  # A seal that takes longer waits for a store, and must hold up nobody.


class Saves:
    def __init__(
        self,
        ledger: Ledger,
        spools: Spools,
        nursery: trio.Nursery,
        commit: Callable[[], Awaitable[object]],
    ) -> None:
        self._ledger, self._spools, self._nursery, self._commit = ledger, spools, nursery, commit
        self.writers = spools.open_files.writers
        # These wait for the next tick or the next change: appends, so that a burst shares a
        # version, and a checkpointed WAL, which that change is likely to delete.
        self._waiting: dict[OpenFile, None] = {}
        self._under_way: set[trio.Event] = set()
        self.closing: dict[Spool, float] = {}  # Closed and not yet sealed, since these times.
        self._outwaiting = trio.lowlevel.ParkingLot()

    async def turn(self, steps: int = 1) -> None:
        """Return when a change may be applied: after earlier appends, and with the gate open.

        On a nearly full disk, that is after a commit if one more change of so many `steps`
        might not fit in the WAL.
        """
        if self._ledger.catalog.uncommitted * steps >= self._ledger.space.most_steps:
            with self._ledger.health.background(Work.COMMITTING):
                await self._commit()
        while self._waiting:
            file = next(iter(self._waiting))
            del self._waiting[file]
            if file.spool:
                with self._ledger.health.background(Work.SAVING):
                    await self._seal(file.spool)
        if self._ledger.gate.closed:
            await self._ledger.gate.opened()

    def opened(self, file: OpenFile) -> None:
        file.writers += 1
        self._waiting.pop(file, None)

    async def released(self, file: OpenFile, *, appending: bool) -> None:
        """A writer has closed the file. Nobody waits for this, so faults go to `status`."""
        file.writers -= 1
        spool = file.spool
        if spool is None:
            if not file.writers:
                file.timed = False
            self._spools.open_files.tidy(file)
            return
        spool.holds_a_save = True
        if file.writers or is_sqlite_journal(spool) or not self._ledger.rows.node(file.node).links:
            return
        if (appending and spool.appended_only and not spool.hashed) or self._checkpointed(spool):
            self._waiting[file] = None
            return
        self.closing[spool], done = time.monotonic(), None
        try:
            await self.turn()
            with self._ledger.health.background(Work.SAVING):
                if not spool.gone and (group := self._inseparable(spool)):
                    await self._spools.seal_together(group)
                elif not spool.gone and not self._spools.seal_at_once(spool):
                    self._ledger.gate.enter()  # So no later change commits ahead of this seal.
                    self._under_way.add(done := trio.Event())
                    self._nursery.start_soon(self._seal_behind, spool, done)
        finally:
            if done is None:
                self._end_closing(spool)

    def _end_closing(self, spool: Spool) -> None:
        self.closing.pop(spool, None)
        if self._outwaiting:
            self._outwaiting.unpark_all()

    async def outwait(self) -> None:
        """Wait a moment for the files closed so far, so that what follows gets a later seq."""
        if awaited := dict(self.closing):
            left = max(awaited.values()) + _OUTWAIT_SECONDS - time.monotonic()
            with trio.move_on_after(max(left, 0)):
                while not self.closing.keys().isdisjoint(awaited):
                    await self._outwaiting.park()

    async def _seal(self, spool: Spool) -> None:
        group = self._inseparable(spool)
        await (self._spools.seal_together(group) if group else self._spools.seal(spool.node))

    def _inseparable(self, spool: Spool) -> list[NodeId]:
        """A database and its WAL, if this is one of them and neither fits the other's last version.

        A checkpoint may be half done, and a WAL that begins again after one lacks what it moved.
        """
        spools, rows = self._spools.by_node, self._ledger.rows
        headers = _SQLITE_WAL, groups.HEADER
        if len(spools) < 2 or not (spool.kept or any(starts_with(spool, h) for h in headers)):
            return []
        for entry in rows.entries_of(spool.node):
            name = entry.name.removesuffix(groups.WAL)
            entries = (rows.entry(entry.parent, each) for each in (name, name + groups.WAL))
            database, wal = (each and spools.get(each.node) for each in entries)
            if database and wal and (spool is database or database.first_time <= wal.time):
                return [database.node, wal.node]
        return []

    def _checkpointed(self, wal: Spool) -> NodeId | None:
        """The database, if this is a closed WAL whose only version would repeat that file's next.

        SQLite closes its WAL after the last checkpoint, and before the database. A WAL that waited
        for that checkpoint is the only record of the time between. An earlier version of it, or an
        earlier state that a crash brought back, would damage the newer database.
        """
        has_earlier = wal.base.size or (wal.has_row and not wal.row_is_current)
        if has_earlier or wal.node in self.writers or not starts_with(wal, _SQLITE_WAL):
            return None
        rows = self._ledger.rows
        entry, *links = rows.entries_of(wal.node)
        name = groups.database_name(entry.name)
        beside = rows.entry(entry.parent, name) if name and not links else None
        if beside and beside.node in self.writers:
            spool = self._spools.by_node.get(beside.node)
            if spool and spool.by.id == wal.by.id and 0 <= spool.time - wal.time < _AT_ONCE:
                return beside.node
        return None

    async def seal_in_place_of(self, wal: Spool) -> bool:
        """Before a file is deleted. True if its database has all of it, and was saved instead."""
        if (database := self._checkpointed(wal)) is None:
            return False
        self._waiting.pop(self._spools.open_files.of(wal.node), None)
        await self.turn()
        await self._spools.seal_together([database])
        await self.turn()
        return True

    async def _seal_behind(self, spool: Spool, done: trio.Event) -> None:
        with self._ledger.health.background(Work.SAVING):
            await self._spools.seal_inside(spool)
        self._ledger.gate.leave()
        self._under_way.remove(done)
        done.set()
        self._end_closing(spool)

    async def finish_under_way(self) -> None:
        for done in list(self._under_way):
            await done.wait()

    def closed(self) -> list[Spool]:
        """The spools that hold a finished save, with or without a later writer."""
        return [spool for spool in self._spools.named() if self._is_closed(spool)]

    def _is_closed(self, spool: Spool) -> bool:
        return spool.node not in self.writers or (spool.holds_a_save and spool.appended_only)

    async def seal_closed(self) -> None:
        """Seal every file that is closed. One that fails does not hold up the others."""
        self._waiting.clear()
        failure = None
        for spool in sorted(self.closed(), key=lambda spool: spool.time):
            try:
                if not spool.gone:
                    await self._seal(spool)
            except Exception as error:
                failure = error
        if failure:
            raise failure


def is_sqlite_journal(spool: Spool) -> bool:
    """SQLite closes and deletes one for each transaction. Only one that stays is saved."""
    return not spool.base.size and spool.size >= 512 and starts_with(spool, _SQLITE_JOURNAL)


def starts_with(spool: Spool, header: bytes) -> bool:
    """Whether this was written at its start, as far as that shows without reading a chunk."""
    if not spool.extents.items:
        return False
    start, end, source = spool.extents.items[0]
    if isinstance(source, Piece) and spool.file and not start:
        with suppress(SpoolDamaged):  # Sealing tells of it.
            source = spool.file.read(source, min(end, len(header)))
    return not start and isinstance(source, bytes) and source.startswith(header)
