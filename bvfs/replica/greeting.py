"""Finding out whether the server still has this replica's history, and this replica its id."""

import errno
import logging
import os
from contextlib import suppress
from pathlib import Path

from bvfs.catalog.tables import clocks, journal, provisional
from bvfs.client.server_client import ServerRefused
from bvfs.model import clock
from bvfs.model.clock import SLACK
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, new_id
from bvfs.model.records import Change
from bvfs.model.units import SECOND
from bvfs.protocol import wire
from bvfs.replica.peer import Peer, hello_of
from bvfs.vault.parts import Parts

log = logging.getLogger(__name__)
_MARKER = b"If this file is read, bvfs takes it that the vault was copied.\n"


class Greeting:
    def __init__(self, parts: Parts, peer: Peer) -> None:
        self._commits, self._peer = parts.commits, peer
        self._folder, self._ledger, self._rows = parts.folder, parts.ledger, parts.ledger.rows
        self._offered = False  # Whether the last key is this opening's, and still unanswered.
        self._greeted_at = clock.read()
        self._rows.clock_lag = clocks.current_lag(self._rows)

    def has_news(self) -> bool:
        return self._was_copied() or abs(clock.read().jump_since(self._greeted_at) or 0) > SLACK

    def _was_copied(self) -> bool:
        return _marker_was_read(self._folder.copy_witness)

    async def greet(self) -> None:
        """What the server has lost becomes pending again, whichever device made it."""
        peer = self._peer
        welcome = await self._hello()
        if welcome.is_copy:
            welcome = await self._hello(origin=await self._take_new_id(welcome))
        reset_copy_marker(self._folder.copy_witness)
        if not await self._is_whole(welcome):
            await self._go_back(welcome)
        elif welcome.pushes - peer.state.pushes not in (0, 1):
            peer.record(peer.state._replace(pushes=welcome.pushes))

    async def _hello(self, origin: bytes = b"") -> wire.Welcome:
        peer = self._peer
        if not self._offered:
            keys = (*peer.state.keys, os.urandom(16))[-wire.KEYS :]
            peer.record(peer.state._replace(keys=keys))
            self._offered = True
        await self._commits.commit()  # Or a crash would make this folder look like a copy.
        state = peer.state
        # The subtree is known by its node, and may have another path by now.
        hello = hello_of(self._folder.settings(), epoch=state.epoch)._replace(
            keys=state.keys,
            receipts=(state.receipt, *(receipt for _, receipt in state.receipts)),
            was_copied=self._was_copied() and not origin,
            origin=origin,
        )
        welcome = await peer.call(wire.HELLO, hello)
        self._offered = False
        if welcome.tenant != state.tenant:
            cause = "the token is for another tenant than this vault's"
            raise ServerRefused(peer.client.url, cause, "Run `bvfs login` with the right one")
        if (welcome.is_view, welcome.user) != (peer.state.is_view, peer.state.user):
            peer.record(peer.state._replace(is_view=welcome.is_view, user=welcome.user))
        self._greeted_at = now = clock.read()
        peer.clock_lag = welcome.time - now.time
        self._ledger.run(clocks.note_lag, peer.clock_lag, now)
        self._rows.clock_lag = clocks.current_lag(self._rows)
        return welcome

    async def _take_new_id(self, welcome: wire.Welcome) -> bytes:
        """Returns the old one."""
        peer, old = self._peer, self._peer.device
        log.info("Another copy of this vault has used its device id, so it takes a new one")
        if welcome.is_view:  # Each device has a view of its own, which starts from seq 1.
            state = peer.state
            if state.epoch != welcome.epoch or not self._has_receipt(welcome):
                state = state.at(0)._replace(sent=self._proven(welcome), receipt=b"")
            peer.record(state._replace(epoch=welcome.epoch, cursor=0, reach=0, receipts=()))
            await self._commits.commit()
        new = new_id()[:-2] + old[-2:]  # The marks that were printed here hold the last two bytes.
        self._folder.change_setting("device", new.hex())
        peer.device = self._rows.device = new
        peer.record(peer.state._replace(pushes=0))
        return old

    def _has_receipt(self, welcome: wire.Welcome) -> bool:
        return self._peer.state.receipt in (b"", *welcome.receipts)

    async def _is_whole(self, welcome: wire.Welcome) -> bool:
        state = self._peer.state
        if welcome.epoch != state.epoch:
            return False
        if state.receipt or not state.cursor:
            return self._has_receipt(welcome)
        # It was just moved to the server, or last synced by release 0.1.0.
        pull = wire.Pull(self._peer.device, welcome.epoch, state.cursor - 1, 0, 0, welcome.key)
        try:
            theirs = (await self._changes(pull))[1][:1]
        except BvfsError as error:
            if error.errno != errno.ESTALE:
                raise
            return False  # Its journal is shorter.
        ours = self._rows.change(state.cursor)
        return any(each.seq > ours.seq or _are_same(ours, each) for each in theirs)

    def _proven(self, welcome: wire.Welcome) -> int:
        """The server has at least the changes up to this seq."""
        state = self._peer.state
        if welcome.epoch != state.epoch:
            return min(welcome.kept, state.confirmed)
        return max((seq for seq, each in state.receipts if each in welcome.receipts), default=0)

    async def _go_back(self, welcome: wire.Welcome) -> None:
        peer, kept = self._peer, self._proven(welcome)
        if welcome.is_view and welcome.epoch != peer.state.epoch:
            reach, receipt, receipts = 0, b"", list[tuple[int, bytes]]()
        else:
            kept, receipt = await self._in_common(welcome, kept)
            receipts = [each for each in peer.state.receipts if each[1] in welcome.receipts]
            receipts += [(kept, receipt), (peer.state.confirmed, b"")]
            reach = kept
        log.info("The server may lack the changes after @%d, so they are sent again", kept)
        self._ledger.run(provisional.unpark_after, kept)  # It may have lacked lost bytes.
        # All rows are loaded again, since they also depend on where commits ended.
        state = peer.state.at(0)._replace(epoch=welcome.epoch, pushes=welcome.pushes)
        state = state._replace(receipt=receipt, receipts=tuple(receipts))
        # Of the changes up to its horizon it has only the outcome. Their own devices send them.
        peer.record(state._replace(sent=max(kept, state.horizon), reach=reach))

    async def _in_common(self, welcome: wire.Welcome, seq: int) -> tuple[int, bytes]:
        """How far beyond this seq the server's journal is this one, and a receipt for that."""
        peer, end, receipt = self._peer, self._peer.state.confirmed, b""
        common = seq
        while True:
            pull = wire.Pull(peer.device, welcome.epoch, seq, 0, 0, welcome.key, receipt)
            try:
                page, theirs = await self._changes(pull)
            except BvfsError as error:
                if error.errno != errno.ESTALE or receipt or peer.state.receipt or not seq:
                    raise
                return seq, b""  # Its journal is shorter.
            receipt = page.receipt or receipt
            # A journal that is still arriving is whole only from its horizon on.
            for each in theirs:
                if each.seq >= peer.state.horizon:
                    if each.seq > end:
                        return common, receipt
                    ours = self._rows.change(each.seq)
                    if ours.seq > each.seq:  # It is forgotten here, so a later one must tell.
                        continue
                    if not _are_same(ours, each):
                        return common, receipt
                common = each.seq
            if (seq := page.seq) >= min(end, page.head):
                return common, receipt

    async def _changes(self, pull: wire.Pull) -> tuple[wire.Pulled, list[Change]]:
        """The next page that ends at a seq, and the journal's rows up to there."""
        changes: dict[int, Change] = {}
        pull = pull._replace(forgot=LIVE)
        while True:
            page = await self._peer.call_as_is(wire.PULL, pull)
            found = (row for table, _, rows in page.batches if table == "change" for row in rows)
            changes.update((row[0], Change(*row)) for row in found if row[0] > pull.after)
            if not page.resume:
                return page, sorted(changes.values())
            pull = pull._replace(resume=page.resume)


def _are_same(ours: Change, theirs: Change) -> bool:
    """Pruning rewrites operations, and forgetting takes their nodes too."""
    is_blank = journal.forgotten(ours) or journal.forgotten(theirs)
    return ours[:4] == theirs[:4] and bool(is_blank or ours.node == theirs.node)


def _marker_was_read(path: Path) -> bool:
    """Nothing but a copier reads it. Only the original can tell the server of an offline copy.

    It is a hint, which errs toward keeping bytes: an image of the disk leaves no trace, and nor
    does a disk that keeps no atimes.
    """
    with suppress(FileNotFoundError):
        found = path.stat()
        return found.st_atime_ns > found.st_mtime_ns
    return False


def reset_copy_marker(path: Path) -> None:
    """Under `relatime`, a read moves an atime that is before the mtime."""
    with suppress(OSError):  # A full disk must not stop a sync.
        if not path.exists():
            path.write_bytes(_MARKER)
        written = path.stat().st_mtime_ns - 2 * SECOND
        os.utime(path, ns=(written - 2 * SECOND, written))
