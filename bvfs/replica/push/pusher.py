"""Push: the bytes that the server lacks, and then the changes that name them."""

import errno
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import nullcontext

from bvfs.catalog.tables import provisional
from bvfs.catalog.transaction import Transaction
from bvfs.content.manifest import chunks_of, parse
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Make, Operation, Place, SetAttrs, Withheld, decode, encode
from bvfs.model.records import Content
from bvfs.namespace.conflicts import grouping
from bvfs.namespace.conflicts.intents import Intent, content_of
from bvfs.protocol import wire
from bvfs.replica.peer import Peer
from bvfs.replica.push import queue
from bvfs.replica.push.batch_groups import GroupParking
from bvfs.replica.push.journals import without_spent_journals
from bvfs.replica.push.lease_cover import PushLeases
from bvfs.replica.push.queue import Parking, Pending
from bvfs.replica.push.supplier import ChunkSupplier, Supplied, parks
from bvfs.replica.unsynced.sorter import Sorter
from bvfs.vault.parts import Parts

_BATCH_BYTES = wire.BODY_BYTES // 8
_FEWEST = 16
_UNJOURNALED = 0  # The id of an operation that only the server applies.


class Pusher:
    """One call at a time, and no rebase meanwhile: an operation's id is its provisional seq."""

    def __init__(
        self, parts: Parts, peer: Peer, supplier: ChunkSupplier, leases: PushLeases, sorter: Sorter
    ) -> None:
        self.leases, self._sorter = leases, sorter
        self._peer, self._ledger, self._rows = peer, parts.ledger, parts.ledger.rows
        self._commits, self._supplier = parts.commits, supplier
        self._manifests, self._saves = parts.reader.manifests, parts.saves
        self._contested: set[Place] | None = None

    def take_contest(self) -> set[Place] | None:
        """None unless the last push ended at a group that a pull must settle first.

        Otherwise the groups that have lost in any case, since their lease has passed.
        """
        fenced, self._contested = self._contested, None
        return fenced

    async def end_doubt(self) -> None:
        """A push that got no reply may have been applied, or may yet be. Settle which."""
        await self._send([])

    async def push(
        self,
        upto: int,
        after_batch: Callable[[int], Awaitable[None]] | None = None,
        *,
        pull: Callable[[], wire.Pull] | None = None,
    ) -> None:
        """Return once each change up to this seq is acknowledged or parked, or at a contest.

        The last batch also asks for the page that `pull` names, which the peer then keeps.
        """
        peer, most, carry = self._peer, wire.PUSH_OPERATIONS, True
        if peer.state.sent >= upto:
            return
        await self._saves.finish_under_way()  # A database and its log may be half sealed.
        await self._ledger.gate.opened()
        upto = grouping.moment_end(self._rows, upto)
        parked, parking = provisional.parked(self._rows), GroupParking(self._rows)
        for each in queue.pending_at(self._rows, peer.state.cursor, parked):
            if each.seq <= peer.state.sent:
                parking.add(each, parked[each.seq])
        while peer.state.sent < upto:
            known = len(parking.changes)
            last = min(upto, peer.state.sent + most)
            await self._sorter.catch_up(last)
            if (clear := queue.before_crossing(self._rows, peer.state.sent, last)) < last:
                self._sorter.has_crossing, upto, last = True, clear, clear
            await self._freeze(last)
            batch, last = self._next_batch(last, parked, parking)
            if last < upto:
                last = parking.whole_end(batch, peer.state.sent, last)
                batch = [each for each in batch if each.seq <= last]
            supplied = await self._supplier.supply(
                [e.content for e in batch if e.content], self._rewritten(batch), carry=carry
            )
            if supplied.lacking:
                batch = self._without_lacking(batch, supplied.lacking, parking)
            if len(parking.changes) > known:
                self._ledger.run(provisional.put_parked, parking.since(known))
            if not batch:
                peer.record(peer.state._replace(sent=last))
                continue
            batch, aliases = queue.folded(without_spent_journals(batch)), peer.state.aliases()
            followed = [(each, aliases.follow(each.intent)) for each in batch]
            sent = [wire.Sent(e.seq, encode(i.operation), *i[1:], e.by) for e, i in followed]
            groups = parking.ids_by_group(batch)
            if any(aliases.node(folder) != folder for folder, _ in groups):
                self._contested = set()  # Another device has made the same folder.
                return
            await self.leases.cover(groups)
            asked = pull() if pull and last == upto else None
            try:
                outcomes = await self._send(sent, supplied, batch, asked, groups)
            except BvfsError as error:
                if not (supplied.chunks and parks(error)):
                    raise
                carry = False  # An upload tells which changes to park, and lets the others through.
                continue
            await self.leases.uncover()
            for each, outcome in zip(batch, outcomes, strict=False):
                if outcome.refusal:
                    parking.add(each, BvfsError(*outcome.refusal))
            if self._contested is not None:
                return
            # What follows a refusal is sent again, so many refusals call for small batches.
            most = _FEWEST if len(outcomes) < len(batch) else min(2 * most, wire.PUSH_OPERATIONS)
            if after_batch:
                await after_batch(len(batch))

    async def _freeze(self, last: int) -> None:
        """What the server is told must stay true here."""
        if self._rows.is_uncommitted(last):
            gate = self._ledger.gate
            async with gate.shut() if gate.guesses else nullcontext():
                self._ledger.run(Transaction.freeze)

    def _next_batch(
        self, last: int, parked: dict[int, BvfsError], parking: Parking
    ) -> tuple[list[Pending], int]:
        state, batch, size = self._peer.state, [], 0
        for each in queue.outgoing(self._rows, state.cursor, state.sent, last):
            if state.is_view and isinstance(each.intent.operation, Withheld):
                continue  # A view has seqs of its own.
            if why := parked.get(each.seq) or parking.reason(each):
                parking.add(each, why)
            else:
                batch.append(each)
                if (size := size + each.size) > _BATCH_BYTES:
                    return batch, each.seq
        return batch, last

    def _rewritten(self, batch: list[Pending]) -> list[Content]:
        """Writing a file's own bytes again makes no version, and only sets its time."""
        operations = (each.intent.operation for each in batch)
        timed = {op.node for op in operations if isinstance(op, SetAttrs) and op.mtime is not None}
        nodes = filter(None, (self._rows.find_node(n, self._peer.state.cursor) for n in timed))
        return list(filter(None, (content_of(self._rows, node) for node in nodes)))

    def _without_lacking(
        self, batch: list[Pending], lacking: dict[bytes, BvfsError], parking: GroupParking
    ) -> list[Pending]:
        if self._peer.state.is_view:  # A member's may be another device's, which has the bytes.
            batch = list(self._without_outdated(batch, lacking, parking))
        own = {}
        for each in batch:
            if why := self._why_lacking(each.content, lacking):
                own[each.seq] = why
                parking.hold_back(each, why)
        for each in batch:
            if why := parking.reason(each) or own.get(each.seq):
                parking.add(each, why)
        return [each for each in batch if each.seq not in parking.changes]

    def _without_outdated(
        self, batch: list[Pending], lacking: dict[bytes, BvfsError], parking: GroupParking
    ) -> Iterator[Pending]:
        """Bytes that are gone for good do not hold back a file that no longer uses them."""
        in_groups = {seq for seqs in parking.ids_by_group(batch).values() for seq in seqs}
        for each in batch:
            op, why = each.intent.operation, self._why_lacking(each.content, lacking)
            is_gone = why and why.errno == errno.ENODATA and each.seq not in in_groups
            present = content_of(self._rows, self._rows.node(op.node)) if is_gone else None
            if not present or self._why_lacking(present, lacking):
                yield each
            elif isinstance(op, Make):
                yield each._replace(intent=Intent(op._replace(content=None)))

    def _why_lacking(
        self, content: Content | None, lacking: dict[bytes, BvfsError]
    ) -> BvfsError | None:
        chunks = chunks_of(self._manifests, parse(content.manifest if content else b""), set())
        return next(filter(None, map(lacking.get, chunks)), None)

    async def apply_there(self, operation: Operation, by: Activity) -> None:
        """Have the server apply what no rebase could take back. Raises its refusal."""
        sent = wire.Sent(_UNJOURNALED, encode(operation), None, None, False, None, by)
        outcomes = await self._send([sent])
        if not outcomes:
            raise BvfsError(errno.EAGAIN, "The server took another push first", "Try again")
        if refusal := outcomes[0].refusal:
            raise BvfsError(*refusal)

    async def _send(
        self,
        operations: list[wire.Sent],
        supplied: Supplied | None = None,
        batch: list[Pending] | None = None,
        pull: wire.Pull | None = None,
        groups: dict[Place, tuple[int, ...]] | None = None,
    ) -> tuple[wire.Outcome, ...]:
        # The ids must outlive a crash, and so must the last reply, which this push confirms.
        await self._commits.commit()
        peer, state = self._peer, self._peer.state
        push = wire.Push(
            peer.device, state.epoch, state.pushes + 1, tuple(operations), (), pull=pull
        )._replace(cursor=state.cursor)
        if supplied:
            push = push._replace(pages=supplied.pages, chunks=supplied.chunks)
        if batch:
            ages = queue.ages(self._rows, batch, state, peer.clock_lag)
            in_groups = {seq for seqs in (groups or {}).values() for seq in seqs}
            push = push._replace(ages=ages, leases=self.leases.tokens(batch, in_groups))
        if groups:
            push = push._replace(groups=tuple(groups.items()))
        pushed = await peer.call(wire.PUSH, push)
        state = peer.state
        if not all(map(self._is_own, pushed.outcomes[:1] + pushed.outcomes[-1:])):
            pushed = wire.Pushed((), (), ())
        outcomes = pushed.outcomes
        if groups is not None and pushed.is_contested:
            ids = {sent.id for sent in operations[len(outcomes) :][:1] if pushed.is_fenced}
            self._contested = {group for group in groups if not ids.isdisjoint(groups[group])}
        refused = {o.id: BvfsError(*o.refusal) for o in outcomes if o.refusal and o.id}
        refused = {seq: why for seq, why in refused.items() if not queue.stays(self._rows, seq)}
        if refused:
            self._ledger.run(provisional.put_parked, refused)
        if any(not outcome.refusal for outcome in outcomes):
            state = state._replace(pushed_at=time.time_ns())
        peer.record(
            state._replace(
                pushes=push.number,
                sent=max([state.sent, *(outcome.id for outcome in outcomes)]),
                reach=max([state.reach, *(outcome.seq for outcome in outcomes)]),
                nodes=state.nodes + pushed.aliases,
                places=state.places + pushed.places,
            )
        )
        return outcomes

    def _is_own(self, outcome: wire.Outcome) -> bool:
        """A copy of this vault's folder may have used the push's number."""
        if outcome.id == _UNJOURNALED:
            return True
        run = self._rows.changes(outcome.id - 1, queue.FOLDED)
        times = [decode(change.operation).time for change in run]
        return outcome.id > self._peer.state.sent and outcome.time in times
