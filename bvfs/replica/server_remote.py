"""A replica's remote: the server, to which it pushes and from which it pulls."""

import errno
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import fields
from functools import cache, partial
from typing import Any

import trio

from bvfs.catalog.tables import provisional, unsynced
from bvfs.client.server_client import CallerRefused, ServerRefused, ServerUnavailable
from bvfs.content import remnants
from bvfs.content.manifest import parse, runs_of
from bvfs.folder.layout import NotWritable
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId, PackId
from bvfs.model.operations import Erase, Erasure, Forget, Operation
from bvfs.model.progress import Progress
from bvfs.model.text import shown
from bvfs.namespace.config import TreeConfig
from bvfs.namespace.conflicts.intents import content_of
from bvfs.namespace.rules.forgetting import forget_unsynced
from bvfs.protocol import wire
from bvfs.replica import traces
from bvfs.replica.arrival import Arrival
from bvfs.replica.exclusion.parts import Exclusion
from bvfs.replica.peer import Peer
from bvfs.replica.pull.puller import Puller
from bvfs.replica.push import queue
from bvfs.replica.push.outbox import Outbox, ReplicaIntake
from bvfs.replica.push.pusher import Pusher
from bvfs.replica.push.supplier import ChunkSupplier
from bvfs.replica.rounds import Rounds
from bvfs.replica.server_reader import ReplicaReading
from bvfs.replica.tenant_settings import TenantSettings
from bvfs.replica.unsettled import unsettled
from bvfs.replica.unsynced.sorter import Sorter
from bvfs.replica.unsynced_bytes import UnsyncedBytes
from bvfs.replica.unsynced_pruning import prune_if_due
from bvfs.stores.protocol import StoreError
from bvfs.upkeep.collector import GcReport
from bvfs.upkeep.keeper import Use
from bvfs.vault.file_status import PathStates, refused_paths
from bvfs.vault.health import Work
from bvfs.vault.maintenance.upkeep_runner import keep_schedule
from bvfs.vault.parts import Parts
from bvfs.vault.read.pins import Pins
from bvfs.vault.remote import Loops, Remote

_PATIENCE_SECONDS = 5  # For a round that is only good to have.


class Parked(StoreError):
    def __init__(self, why: BvfsError) -> None:
        super().__init__(why.errno, f"Some work is parked. {why.cause}", why.next_step)


class ServerRemote(Remote):
    reading: ReplicaReading
    uploader: Outbox
    intake: ReplicaIntake
    pins: Pins
    frees_chunks = False

    def _open(self, nursery: trio.Nursery) -> None:
        folder, ledger, packs = self._folder, self._ledger, self.packs
        self.reading = ReplicaReading(ledger.rows, packs, self._chunker, self.link, nursery, ledger)
        self.uploader = Outbox(ledger, packs, self.link, nursery)
        self.intake = ReplicaIntake(
            ledger, packs, self.reading.reader, self._chunker, self.uploader
        )
        self.pins = Pins(ledger, self.reading, folder.pins)
        self.peer = Peer(self.reading.store.client, folder.settings(), ledger, self.link)
        self.terms = TenantSettings(folder, self.peer, ledger.health, self._configuring)

    def attach(self, parts: Parts) -> None:
        super().attach(parts)
        peer = self.peer
        self.exclusion = exclusion = Exclusion(parts, peer, self.reading.packs)
        self._sorter = sorter = Sorter(parts)
        self._unsynced = UnsyncedBytes(parts, self.uploader, self.intake, self.reading)
        supplier = ChunkSupplier(parts, peer, self.reading.packs)
        pusher = Pusher(parts, peer, supplier, exclusion.pushing, sorter)
        self._puller = Puller(
            parts, peer, self.terms, self.pins, self.reading, exclusion.files, sorter
        )
        self.rounds = Rounds(
            parts, peer, pusher, self._puller, self.uploader, self._after_round, self.refusal
        )
        self._arrival = Arrival(parts, peer, self.rounds, self.rounds.backfill)
        exclusion.attach(self.rounds)
        self._note_parked()

    def _sending_loops(self) -> Loops:
        return {
            Work.SYNC_LOOP: self.rounds.run,
            Work.LISTENING_LOOP: self.rounds.listen,
            Work.LEASE_LOOP: self.exclusion.keeper.run,
        }

    def upkeep_loops(self) -> Loops:
        prune = partial(prune_if_due, self._parts)
        return {
            Work.UPKEEP_LOOP: partial(keep_schedule, self._parts, prune),
            Work.ARRIVAL_LOOP: self._arrival.run,
        }

    @property
    def top(self) -> NodeId:
        return self.peer.state.top

    def want_checkpoint(self) -> None:
        """The server backs up the catalog."""

    def before_edit(self, node: NodeId, by: Activity) -> None:
        self._puller.name_if_displaced(node, by)

    async def require_usable(self) -> None:
        """A mount starts from the server's present, if that is quick to get."""
        try:
            await self.link.require_usable()
        except ServerRefused as error:
            if self._rows.head() <= self.peer.state.sent and not self._parked:
                raise
            if isinstance(error, CallerRefused):  # No login would help them to get at that work.
                return
            kept = f"Your unsent work stays in {self._folder}, and `bvfs get --vault` copies it out"
            raise BvfsError(error.errno, error.cause, f"{error.next_step}. {kept}") from error
        if self.lacks_rows(past=False):  # The other folders would have to come first.
            return
        with suppress(ServerUnavailable, NotWritable), trio.move_on_after(_PATIENCE_SECONDS):
            await self.rounds.catch_up()

    def obstacle(self) -> BvfsError | None:
        return self.link.fault if isinstance(self.link.fault, CallerRefused) else None

    def lacks_rows(self, *, past: bool) -> bool:
        return self.peer.state.lacks(past=past)

    async def wait_for_rows(self, *, past: bool) -> None:
        await self._arrival.wait(past=past)

    async def settle(self, *, open_files: bool) -> int:
        """Pending changes are pushed too, if that is quick, so that their seqs are final."""
        await super().settle(open_files=open_files)
        if self._rows.head() > self.peer.state.cursor and not (self.link.fault or self._parked):
            with suppress(BvfsError), trio.move_on_after(_PATIENCE_SECONDS):
                await self.rounds.catch_up()
        await self._commits.commit()
        return self._commits.durable_seq

    async def exchange(self) -> None:
        await super().exchange()
        await self.rounds.catch_up()
        await self._commits.commit()
        await self._parts.kernel.until_told()

    async def sync(self, timeout: float | None, *, last: bool = False) -> int:
        """Parked work is tried again. On return, the server's changes show in the mount.

        What they brought under a pin is fetched too, as far as the time allows.
        """
        self.rounds.unpark = True
        deadline = trio.current_time() + (math.inf if timeout is None else timeout)
        await super().sync(timeout)
        await self._parts.kernel.until_told()
        if not last:  # An unmount waits only for what it sends.
            with trio.move_on_at(deadline):
                await self.pins.catch_up()
        self._raise_if_parked()
        return self.peer.state.cursor

    async def configure(self, name: str, value: Any, add: bool) -> None:
        if name in TreeConfig._fields:
            await self.terms.configure(name, value, add, self.rounds.catch_up)
        else:
            await super().configure(name, value, add)

    def quota(self) -> tuple[int, int] | None:
        if (state := self.peer.state).quota is None:
            return None
        size, used = state.quota
        used += sum(spool.extents.covered for spool in self._parts.spools.named())
        if self._rows.head() > state.sent or self._parked:
            used += self.intake.pending_bytes + self.uploader.pending_bytes
        return size, used

    def over_budget(self) -> str | None:
        return self.terms.heard.over_budget if self.terms.heard else None

    def dropped_work(self, *, dismiss: bool = False) -> str | None:
        if not (state := self.peer.state).dropped:
            return None
        if dismiss:
            self.peer.record(state._replace(dropped=0, dropped_paths=()))
        more = state.dropped - len(state.dropped_paths)
        names = ", ".join(map(shown, state.dropped_paths)) + f" and {more:,} more" * bool(more)
        why = "What this device moved there was deleted or replaced on another, and then erased"
        return f"Not kept: {names}. {why}"

    def may_withdraw_bytes(self) -> bool:
        """A guest may name no chunk that has left their shares."""
        return self.peer.state.is_view

    async def _last_sync(self, patience: float | None) -> int:
        """With nothing to send, the server need not answer."""
        seq = await self._commits.settle(open_files=True)
        await self._sorter.catch_up(seq)
        if seq - (sent := self.peer.state.sent) > unsynced.changes_after(self._rows, sent) or (
            self._sorter.needs_rebase() or queue.before_crossing(self._rows, sent, seq) < seq
        ):
            seq = await super()._last_sync(patience)
        await self.exclusion.keeper.release_all()
        self._raise_if_parked()
        return seq

    async def before_command(self, operations: list[Operation], process: int) -> None:
        await self.exclusion.groups.before_command(operations, process)

    async def send_changes(self) -> None:
        """An fsync fails for its own refusal, and not for an earlier one."""
        before = len(self._parked)
        await self.rounds.catch_up()
        if len(self._parked) > before:
            await self._commits.commit()
            self._raise_if_parked()

    async def erase(self, operation: Erasure, by: Activity) -> None:
        self._ledger.admit(0)
        if isinstance(operation, Forget):  # Only the server forgets what it has.
            return self._forget_unsynced(operation)
        # A plan numbers versions as this catalog does, and the server may number pending ones anew.
        nodes = (
            [n for n, _ in operation.versions] if isinstance(operation, Erase) else operation.nodes
        )
        if any(self._rows.node(node).since > self.peer.state.cursor for node in set(nodes)):
            cause = "Some of these files have changes that the server does not have yet"
            raise BvfsError(errno.EAGAIN, cause, "Run `bvfs sync`, and try again")
        if isinstance(operation, Erase):
            self._parts.roots.keep_open_files(operation)
        if rest := self._unsynced.erase(operation, by):
            await self.rounds.apply_there(rest, by)

    def _forget_unsynced(self, op: Forget) -> None:
        unused = (
            each for each in op.nodes if not (each[0] == self.top or self._is_in_use(each[0]))
        )
        self._ledger.run(forget_unsynced, op._replace(nodes=tuple(unused)), self.peer.state.cursor)

    async def tidy(self, asked: wire.Tidy) -> bool:
        tidied = await self.peer.call(wire.TIDY, asked)
        if tidied.has_work and not asked.dry_run:
            await self.rounds.catch_up()
            await self._commits.commit()
        return tidied.has_work

    async def collect(self, grace: int, dry_run: bool, progress: Progress) -> GcReport:
        await self.rounds.catch_up()  # It also tells what this device no longer holds.
        collected = await self.peer.call(wire.COLLECT, wire.Collect(grace, dry_run))
        known = {field.name for field in fields(GcReport)}  # A newer server may tell more.
        tally = GcReport(**{name: each for name, each in collected.report.items() if name in known})
        if not dry_run:
            spans = self.reading.packs.cache
            tally.log_in_use = not await traces.wipe(self._parts, spans, self.pins, grace)
        return tally

    async def repair(self, packs: Collection[PackId]) -> int:
        cause = "Only the server repairs its packs"
        raise BvfsError(errno.ENOTSUP, cause, "Run `bvfs-server check`")

    async def _after_round(self) -> None:
        self.exclusion.requests.note_answer()
        self._note_parked()
        with self._ledger.health.background(Work.KEEPING_UNSYNCED):
            await self._unsynced.fetch_borrowed()
        state = self.peer.state
        if self._parked and state.holds < state.cursor and not self._needs_erased_bytes():
            # Or else work that is parked for want of room would keep `gc` from making any.
            self.peer.record(state._replace(holds=state.cursor))
        await self.intake.retire(everything=False)  # A take may be about to hand over its runs.
        manifests, kept = self._parts.reader.manifests, self._unsynced
        await kept.tend()
        await self.uploader.release(self._uses, manifests, self._commits, kept.clear_out)

    def _needs_erased_bytes(self) -> bool:
        """False if each pending run is in the outbox, or in a version that the server retains."""
        if self._puller.has_nameless_files() or unsynced.borrowed(self._rows, 1):
            return True
        cursor, manifests = self.peer.state.cursor, self._parts.reader.manifests
        retained = defaultdict[bytes, set[remnants.Range]](set)
        seen: set[bytes] = set()
        kept = cache(lambda chunk: remnants.united(retained[chunk]))

        def is_lacking(chunk: bytes, offset: int, length: int) -> bool:
            if self.intake.keeps_all(chunk, remnants.united([(offset, offset + length)])):
                return False
            return not (chunk in retained and remnants.covers(kept(chunk), offset, length))

        for each in queue.pending(self._rows, cursor, cursor, self._rows.head()):
            if each.content:
                runs = runs_of(manifests, parse(each.content.manifest), seen)
                borrowed = [run for run in runs if is_lacking(*run)]
                node = self._rows.find_node(each.intent.operation.node, cursor)
                if borrowed and node and (base := content_of(self._rows, node)):
                    for chunk, offset, length in runs_of(manifests, parse(base.manifest), set()):
                        retained[chunk].add((offset, offset + length))
                    kept.cache_clear()
                if any(is_lacking(*run) for run in borrowed):
                    return True
        return False

    def _uses(self) -> Iterator[Use]:
        yield from self._parts.roots.uses()
        state = self.peer.state
        for each in queue.pending(self._rows, state.cursor, state.cursor, self._rows.head()):
            if each.content:
                yield each.content

    def _note_parked(self) -> None:
        self._parked = provisional.parked(self._rows)
        over_quota = (why for why in self._parked.values() if why.errno == errno.EDQUOT)
        self._ledger.pace.refuse(next(over_quota, None))

    def _raise_if_parked(self) -> None:
        for why in self._parked.values():
            raise Parked(why)

    def amend_status(self, status: dict[str, Any]) -> dict[str, Any]:
        sent = self.peer.state.sent
        status["pending_changes"] += sum(seq <= sent for seq in self._parked)
        status["pending_changes"] -= unsynced.changes_after(self._rows, sent)
        status["unsynced_files"], status["unsynced_bytes"] = self._sorter.totals()
        if not status["pending_changes"]:  # Packs stay a while after their chunks were sent.
            status["pending_bytes"] -= self.intake.pending_bytes + self.uploader.pending_bytes
        why = next(map(Parked, self._parked.values()), None) or self._lost_top()
        why = why or next(iter(self.exclusion.groups.refusals.values()), None)
        return self.exclusion.amend_status(status) | {
            "conflicts": len(self._conflicts()),
            "last_error": status["last_error"] or (str(why) if why else None),
            "server": self.peer.client.url,
            "device": self.peer.device_name,
            "arriving": self.peer.state.arriving,
            "parked_changes": len(self._parked),
        }

    def stored_without_gap(self) -> tuple[int, int]:
        state = self.peer.state
        return min([state.sent, *(seq - 1 for seq in self._parked)]), state.pushed_at

    def _lost_top(self) -> BvfsError | None:
        if self._rows.node(self.top).links:
            return None
        cause = "The folder that this mount shows was deleted on another device"
        return BvfsError(errno.ENOENT, cause, "Restore it there, or make one of its name")

    @property
    def stored_seq(self) -> int:
        return self.peer.state.sent

    def path_states(self) -> Iterator[PathStates]:
        yield from self._sorter.path_states(self.top)
        yield dict.fromkeys(self._conflicts(), "conflict")
        yield from refused_paths(self._rows, list(self._parked))

    def _conflicts(self) -> list[bytes]:
        return list(unsettled(self._rows, self.top))

    def close(self) -> None:
        super().close()
        self.peer.client.close()
