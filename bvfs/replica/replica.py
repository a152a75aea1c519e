"""A replica's parts put together. To front ends it is a vault like any other."""

import errno
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import trio

from bvfs.catalog.sqlite.connection import Catalog
from bvfs.catalog.tables import provisional
from bvfs.client.server_client import ServerUnavailable
from bvfs.content.chunker import Chunker
from bvfs.content.manifest import chunks_of, parse
from bvfs.content.remote_packs import RemotePacks
from bvfs.folder.layout import NotWritable, VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Erase, Purge
from bvfs.model.records import Content
from bvfs.namespace import paths
from bvfs.namespace.config import TreeConfig
from bvfs.namespace.conflicts.intents import content_of
from bvfs.replica.peer import Peer
from bvfs.replica.pull.puller import Pulling
from bvfs.replica.push import queue
from bvfs.replica.push.chunk_supplier import Supplying
from bvfs.replica.push.outbox import Outbox, ReplicaIntake
from bvfs.replica.push.pusher import Pushing
from bvfs.replica.rounds import Rounds
from bvfs.replica.server_reader import ReplicaReading
from bvfs.replica.tenant_settings import TenantTerms
from bvfs.replica.upkeep import ServerUpkeep
from bvfs.stores.protocol import StoreError
from bvfs.upkeep.keeper import Use
from bvfs.vault.health import Work
from bvfs.vault.path_states import PathStates, refused_paths
from bvfs.vault.vault import Vault

_PATIENCE_SECONDS = 5  # For a round that is only good to have.


class Parked(StoreError):
    def __init__(self, why: BvfsError) -> None:
        super().__init__(why.errno, f"Some work is parked. {why.cause}", why.next_step)


class Replica(Vault):
    packs: RemotePacks
    reading: ReplicaReading
    shipping: Outbox
    intake: ReplicaIntake

    def __init__(self, folder: VaultFolder, catalog: Catalog, nursery: trio.Nursery) -> None:
        super().__init__(folder, catalog, nursery)
        client = self.reading.store.client
        self.peer = peer = Peer(client, folder.settings(), self.ledger, self.link)
        self.top = peer.state.top
        supplying = Supplying(client, self.link, self.packs, self.reader, self.ledger.space)
        pushing = Pushing(peer, self.ledger, self.commits, supplying, self.reader.manifests)
        self.terms = TenantTerms(self)
        self._pulling = Pulling(self, peer)
        self.rounds = Rounds(self, peer, pushing, self._pulling)
        self.commits.back_up, self.batches.erase = self._make_durable, self._erase
        self._note_parked()

    def _open_content(self, chunker: Chunker) -> None:
        ledger, packs, link = self.ledger, self.packs, self.link
        self.reading = ReplicaReading(self.rows, packs, chunker, link, self.nursery, ledger)
        self.shipping = Outbox(ledger, packs, link, self.nursery)
        self.intake = ReplicaIntake(ledger, packs, self.reading.reader, chunker, self.shipping)

    def _open_upkeep(self) -> None:
        self.upkeep = ServerUpkeep(self)
        self.roots.frees_chunks = False

    def _start_sending(self) -> None:
        self.run_behind(Work.SYNC_LOOP, self.rounds.run)
        self.run_behind(Work.LISTENING_LOOP, self.rounds.listen)

    async def require_usable(self) -> None:
        """A mount starts from the server's present, if that is quick to get."""
        await self.link.require_usable()
        with suppress(ServerUnavailable, NotWritable), trio.move_on_after(_PATIENCE_SECONDS):
            await self.rounds.catch_up()

    async def settle(self, *, open_files: bool) -> int:
        """Pending changes are pushed too, if that is quick, so that their seqs are final."""
        await super().settle(open_files=open_files)
        if self.rows.head() > self.peer.state.cursor and not (self.link.fault or self._parked):
            with suppress(BvfsError), trio.move_on_after(_PATIENCE_SECONDS):
                await self.rounds.catch_up()
        await self.commits.commit()
        return self.commits.durable_seq

    async def sync(self, timeout: float | None) -> int:
        """Parked work is tried again. On return, the server's changes show in the mount.

        What they brought under a pin is fetched too, as far as the time allows.
        """
        self.rounds.unpark = True
        deadline = trio.current_time() + (math.inf if timeout is None else timeout)
        await super().sync(timeout)
        await self.kernel.until_told()
        if self.pins and self.patience is None:  # An unmount waits only for what it sends.
            with trio.move_on_at(deadline):
                await self.pins.catch_up()
        self._raise_if_parked()
        return self.peer.state.cursor

    async def configure(self, name: str, value: Any, add: bool) -> None:
        configure = self.terms.configure if name in TreeConfig._fields else super().configure
        await configure(name, value, add)

    def quota(self) -> tuple[int, int] | None:
        if (state := self.peer.state).quota is None:
            return None
        size, used = state.quota
        used += sum(spool.extents.covered for spool in self.spools.named())
        if self.rows.head() > state.sent or self._parked:
            used += self.intake.pending_bytes + self.shipping.pending_bytes
        return size, used

    async def _last_sync(self) -> int:
        """With nothing to send, the server need not answer."""
        seq = await self.commits.settle(open_files=True)
        if seq > self.peer.state.sent:
            seq = await super()._last_sync()
        self._raise_if_parked()
        return seq

    async def _make_durable(self) -> None:
        """An fsync fails for its own refusal, and not for an earlier one."""
        before = len(self._parked)
        await self.rounds.catch_up()
        if len(self._parked) > before:
            await self.commits.commit()
            self._raise_if_parked()

    async def _erase(self, operation: Erase | Purge, _author: str) -> None:
        self.ledger.admit(0)
        # A plan numbers versions as this catalog does, and the server may number pending ones anew.
        nodes = (
            [n for n, _ in operation.versions] if isinstance(operation, Erase) else operation.nodes
        )
        if any(self.rows.node(node).since > self.peer.state.cursor for node in set(nodes)):
            cause = "Some of these files have changes that the server does not have yet"
            raise BvfsError(errno.EAGAIN, cause, "Run `bvfs sync`, and try again")
        await self.rounds.apply_there(operation)

    async def after_round(self) -> None:
        self._note_parked()
        state = self.peer.state
        if self._parked and state.holds < state.cursor and not self._needs_erased_bytes():
            # Or else work that is parked for want of room would keep `gc` from making any.
            self.peer.record(state._replace(holds=state.cursor))
        await self.intake.retire(everything=False)  # A take may be about to hand over its runs.
        await self.shipping.release(self._uses(), self.reader.manifests, self.commits)

    def _needs_erased_bytes(self) -> bool:
        """False if each pending chunk is in the outbox, or in a version that the server retains."""
        if self._pulling.has_nameless_files():
            return True
        cursor, manifests = self.peer.state.cursor, self.reader.manifests
        retained: set[bytes] = set()
        seen: set[bytes] = set()

        def chunks_in(content: Content, walked: set[bytes]) -> Iterator[bytes]:
            return chunks_of(manifests, parse(content.manifest), walked)

        for each in queue.pending(self.rows, cursor, cursor, self.rows.head()):
            if each.content:
                borrowed = {c for c in chunks_in(each.content, seen) if not self.intake.keeps(c)}
                node = self.rows.find_node(each.intent.operation.node, cursor)
                if borrowed - retained and node and (base := content_of(self.rows, node)):
                    retained.update(chunks_in(base, set()))
                if borrowed - retained:
                    return True
        return False

    def _uses(self) -> Iterator[Use]:
        yield from self.roots.uses()
        state = self.peer.state
        for each in queue.pending(self.rows, state.cursor, state.cursor, self.rows.head()):
            if each.content:
                yield each.content

    def _note_parked(self) -> None:
        self._parked = provisional.parked(self.rows)
        over_quota = (why for why in self._parked.values() if why.errno == errno.EDQUOT)
        self.ledger.pace.refuse(next(over_quota, None))

    def _raise_if_parked(self) -> None:
        for why in self._parked.values():
            raise Parked(why)

    def status(self) -> dict[str, Any]:
        status, sent = super().status(), self.peer.state.sent
        status["pending_changes"] += sum(seq <= sent for seq in self._parked)
        if not status["pending_changes"]:  # Packs stay a while after their chunks were sent.
            status["pending_bytes"] -= self.intake.pending_bytes + self.shipping.pending_bytes
        why = next(map(Parked, self._parked.values()), None) or self._lost_top()
        return status | {
            "conflicts": len(self._conflicts()),
            "last_error": status["last_error"] or (str(why) if why else None),
            "server": self.peer.client.url,
            "device": self.peer.device_name,
            "parked_changes": len(self._parked),
        }

    def _stored_without_gap(self) -> tuple[int, int]:
        state = self.peer.state
        return min([state.sent, *(seq - 1 for seq in self._parked)]), state.pushed_at

    def _lost_top(self) -> BvfsError | None:
        if self.rows.node(self.top).links:
            return None
        cause = "The folder that this mount shows was deleted on another device"
        return BvfsError(errno.ENOENT, cause, "Restore it there, or make one of its name")

    @property
    def stored_seq(self) -> int:
        return self.peer.state.sent

    def path_states(self) -> Iterator[PathStates]:
        yield from super().path_states()
        yield dict.fromkeys(self._conflicts(), "conflict")
        yield from refused_paths(self.rows, list(self._parked))

    def _conflicts(self) -> list[bytes]:
        return [
            paths.join(paths.path_of(self.rows, folder) or b"", name)
            for folder, name in provisional.conflicts(self.rows)
            if self.top in paths.ancestry(self.rows, folder)
        ]

    def close_files(self) -> None:
        super().close_files()
        self.peer.client.close()
