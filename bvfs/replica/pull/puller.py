"""Pull, and rebasing a vault that is in use: its open files, and what the kernel has cached."""

import errno
import logging
import time
from collections.abc import Set

from bvfs.catalog import past
from bvfs.catalog.sqlite.connection import remove_catalog
from bvfs.catalog.tables import provisional, unsynced
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import Place
from bvfs.namespace.edit_locks import mark_of
from bvfs.protocol import wire
from bvfs.protocol.replica_state import ReplicaState
from bvfs.replica.leases.locked_files import LockedFiles
from bvfs.replica.peer import Peer
from bvfs.replica.pull import open_files
from bvfs.replica.pull.open_files import Held
from bvfs.replica.pull.preparation import Preparation, Unprepared
from bvfs.replica.pull.rebase import Pages, Rebased, Writers, rebase
from bvfs.replica.tenant_settings import TenantSettings
from bvfs.replica.unsynced.sorter import Sorter
from bvfs.vault.parts import Parts
from bvfs.vault.read.chunk_reader import Reading
from bvfs.vault.read.pins import Pins

log = logging.getLogger(__name__)


class Puller:
    def __init__(
        self,
        parts: Parts,
        peer: Peer,
        terms: TenantSettings,
        pins: Pins,
        reading: Reading,
        locked: LockedFiles,
        sorter: Sorter,
    ) -> None:
        self.sorter = sorter
        self._parts, self._ledger, self._rows = parts, parts.ledger, parts.ledger.rows
        self._peer, self.terms, self._pins = peer, terms, pins
        self._reading, self._locked = reading, locked
        self._ghosts: dict[NodeId, Held] = {}
        self.blocked_seconds = 0.0  # For which the last rebase held up the mount.
        if not provisional.has_index_of_lost_refs(self._rows):
            self._ledger.run(provisional.index_lost_refs)
        for ghost in provisional.ghosts(self._rows):
            self._ledger.run(provisional.drop_ghost, ghost)

    def request(self, after: int, wait: float) -> wire.Pull:
        state = self._peer.state
        has_work = self._rows.head() > state.cursor or self._holds_the_past()
        holds = state.holds if has_work else state.cursor
        locks = mark_of(self.terms.heard.locks) if wait and self.terms.heard else b""
        pull = wire.Pull(self._peer.device, state.epoch, after, holds, wait)
        return pull._replace(horizon=state.horizon, locks=locks)

    async def pull(self, *, unpark: bool = False, fenced: Set[Place] = frozenset()) -> None:
        """Return once the server's changes so far are here. No push may be under way."""
        while True:
            state = self._peer.state
            pages, last = await self._fetch(state)
            await self.terms.follow(last.terms)
            await self.sorter.catch_up(self._rows.head())
            self.sorter.follow(last.terms.config.unsynced)
            # With no new row, there may still be changes that the server found to be void.
            is_due = pages.seq > state.cursor or state.reach or unpark or fenced
            if is_due or self.sorter.needs_rebase():
                needs, fenced = Preparation(self._parts, self._reading, fenced), frozenset()
                while not await self._rebase(pages, unpark, needs):
                    await needs.supply()
                await self._parts.commits.commit()
            if pages.seq == last.head:
                return

    async def _fetch(self, state: ReplicaState) -> tuple[Pages, wire.Pulled]:
        """As few pages as one rebase needs, since the mount waits for it."""
        # Each rebase makes all pending changes again, so it should bring at least as many.
        enough = max(state.reach, state.cursor + self._rows.head() - state.sent)
        if state.horizon and not state.cursor:  # Other devices restore its folder, at any seq.
            enough = LIVE
        pages, resume, forgot = Pages(state.cursor), b"", 0
        while True:
            request = self.request(pages.seq, 0)._replace(resume=resume, forgot=forgot)
            page = await self._peer.call(wire.PULL, request)
            if page.must_reload:
                log.info("The server has forgotten too much since @%d, so all is loaded", pages.seq)
                pages, enough = Pages(0, is_reload=True), LIVE
                continue
            if not pages.seq:
                forgot = page.head
            pages.add(page.seq, page.batches)
            pages.forgets |= page.last_forget > state.cursor
            enough = max(enough, page.last_forget)
            if page.seq == page.head < state.reach:
                raise BvfsError(errno.ESTALE, "The server has lost changes that it acknowledged")
            if not (resume := page.resume) and page.seq >= min(enough, page.head):
                return pages, page

    async def _rebase(self, pages: Pages, unpark: bool, needs: Preparation) -> bool:
        """False if nothing has changed, since it lacks what `needs` now names."""
        parts, peer = self._parts, self._peer
        async with self._ledger.gate.shut():
            began = time.perf_counter()
            # The step may be run again, when a file that only memory knows is gone.
            writing = {*parts.saves.writers, *parts.spools.by_node} - self._rows.nameless.keys()
            opened = self._locked.before_rebase()
            following = {each.node for each in opened if each.follows}
            locked = {each.node for each in opened if each.takes_emptying}
            writers = Writers(writing - following, writing & following, locked)
            state = peer.state
            if not self._holds_the_past():
                state = state._replace(holds=state.cursor)
            unsaved = [
                spool.node for spool in parts.spools.named() if spool.node in writers.staying
            ]
            review = self.sorter.review()
            device, lag = peer.device_name, peer.clock_lag
            try:
                rebased = self._ledger.catalog.run(
                    rebase, state, pages, device, writers, unpark, unsaved, needs, review, lag
                )
            except Unprepared:
                return False
            self._ledger.refers_to_chunks |= needs.has_stored
            peer.state = rebased.state
            self.sorter.note_rebase(rebased.has_published, self._rows.head() > peer.state.cursor)
            self._ledger.wake()
            if pages.forgets:
                remove_catalog(parts.folder.tallies)  # It holds paths.
            self._follow(rebased)
            self._locked.after_rebase(opened, rebased.moved)
            self._locked.note_pull(state.cursor, peer.state.cursor)
            self._pins.rewind(state.cursor)
            self._rows.trim()
            self.blocked_seconds = time.perf_counter() - began
        parts.kernel.tell_soon(rebased.places, rebased.nodes, rebased.old_sizes, rebased.news)
        return True

    def _holds_the_past(self) -> bool:
        borrows = bool(unsynced.borrowed(self._rows, 1))
        return borrows or self.has_nameless_files() or provisional.has_parked(self._rows)

    def has_nameless_files(self) -> bool:
        """A guest's catalog may even lack an open file, if a recovered server has lost it."""
        files = self._parts.spools.open_files.by_node.values()
        nodes = (self._rows.find_node(file.node) for file in files if file.handles)
        return any(not (node and node.links) for node in nodes)

    def _follow(self, rebased: Rebased) -> None:
        parts, moved = self._parts, rebased.moved
        parts.spools.open_files.move(moved)
        if not moved:
            return
        parts.kernel.follow(moved)
        self._ghosts.update(rebased.ghosts)
        for ghost in rebased.ghosts.keys() & parts.spools.by_node.keys():
            self.name_if_displaced(ghost, parts.spools.by_node[ghost].by)

    def name_if_displaced(self, node: NodeId, by: Activity) -> None:
        """An edit wins over what another device did to the file's name."""
        if self._rows.node(node).links:
            return
        before, how = self._rows.head(), (self._peer.device_name, by, time.time_ns())
        if file := self._ghosts.get(node):
            if file.is_index:  # Readers write to it too.
                return
            together = {node: file} | {
                ghost: other
                for ghost, other in self._ghosts.items()
                if file.database and other.database == file.database
            }
            if file.place:
                self._ledger.run(open_files.name_ghosts, together, self._peer.state, *how)
            for ghost in together:
                del self._ghosts[ghost]
        elif place := open_files.deleted_elsewhere(self._rows, node):
            self._ledger.run(open_files.name_again, node, place, *how)
        places = set(past.names_changed(self._rows, before, self._rows.head()))
        if places:
            self._parts.kernel.tell_soon(places, {node, *(parent for parent, _ in places)}, {})
