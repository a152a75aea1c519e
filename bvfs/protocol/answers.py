"""The server's side of push and pull, as far as it needs only a catalog."""

import errno
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import NamedTuple

from bvfs.catalog import replication
from bvfs.catalog.replication import Batch
from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Erasure, Place, nodes_expected
from bvfs.model.packing import to_bytes
from bvfs.namespace.conflicts import grouping
from bvfs.namespace.conflicts.aliases import Apply, Forms
from bvfs.namespace.conflicts.intents import Aliases, Intent, links_to_erased
from bvfs.namespace.conflicts.locked_files import ResolverBesideLocks
from bvfs.namespace.edit_locks import OthersLocks
from bvfs.protocol import wire
from bvfs.protocol.loading import erased_in
from bvfs.protocol.pushed_groups import PushedGroups

# These say nothing against the operation, so the whole push fails and is repeated.
_PASSING = errno.EAGAIN, errno.EIO
_ROW_BYTES = 400  # About what the other fields of a change's rows take.


class Forgetting(NamedTuple):
    """What a catalog can tell its replicas of the rows that it has forgotten."""

    latest: int  # The seq of the last `Forget`.
    floor: int  # It can tell nothing of those up to this seq.
    between: Callable[[int, int], Iterable[Batch]]


def intents_of(push: wire.Push) -> list[Intent]:
    """Raises Malformed. Call it before taking the tenant's lock."""
    return [Intent(wire.read_operation(sent.operation), *sent[2:-1]) for sent in push.operations]


def pushed(
    tx: Transaction,
    push: wire.Push,
    intents: list[Intent],
    device_name: str,
    apply: Apply,
    *,
    admit: Callable[[Intent], None],
    forms_of: Forms | None = None,
    locks: OthersLocks | None = None,
    is_fenced: Callable[[Intent], bool] = lambda _: False,
    seen: Callable[[Place], int | None] | None = None,
    may_be_forgotten: Callable[[NodeId], bool] = lambda _: False,
) -> wire.Pushed:
    """Settle each intent into plain operations, and give those to `apply`.

    It must authorise the operation, verify its content, and call `rules.apply`; or else raise
    a BvfsError before it has changed anything, which refuses the intent and ends the push.
    `admit` may refuse an intent likewise, before the conflict table sees it.
    `forms_of` is for a device that has a view of its own, and knows nothing of the tree's past.
    So is `seen`, which gives the tree's seq up to which the device knows a group, if it can tell.
    A fenced intent loses whatever it saw. The push ends before a group that the device must settle.
    It also ends at a missing or erased node that `may_be_forgotten` since the device's cursor,
    because only the device still knows what that was.
    """
    aliases, locks = Aliases(), locks or OthersLocks(tx, ())
    resolver = ResolverBesideLocks(tx, device_name, aliases, apply, locks)
    if forms_of:
        resolver.forms_of, resolver.sees_past = forms_of, False
    outcomes, start, is_contested, has_lost = [], tx.head(), False, False
    groups = PushedGroups(tx, push, aliases, locks, seen or (lambda _: push.cursor))
    for sent, intent in zip(push.operations, intents, strict=True):
        refusal, has_lost = None, groups.loses(sent, intent.operation, is_fenced(intent))
        if is_contested := groups.contest(sent, has_lost):
            break
        meant = aliases.follow(intent)
        if any(map(may_be_forgotten, _missing(tx, meant))):
            is_contested, has_lost = True, False
            break
        try:
            admit(meant)
            resolver.settle(resolver.fenced(intent, start) if has_lost else intent)
        except BvfsError as error:
            if error.errno in _PASSING or tx.torn:
                raise
            refusal = wire.Failure(error.errno, error.cause, error.next_step)
        outcomes.append(wire.Outcome(sent.id, intent.operation.time, tx.head(), refusal))
        if refusal:
            break
    reply = wire.Pushed(
        tuple(outcomes), tuple(aliases.nodes.items()), tuple(aliases.places.items())
    )
    return reply._replace(is_contested=is_contested, is_fenced=is_contested and has_lost)


def _missing(tx: Transaction, intent: Intent) -> Iterator[NodeId]:
    if links_to_erased(tx, intent.operation):
        yield intent.operation.node
    if not isinstance(intent.operation, Erasure):
        yield from (node for node in nodes_expected(intent.operation) if not tx.find_node(node))


def require_reached(head: int, cursor: int) -> None:
    if cursor > head:
        raise BvfsError(errno.ESTALE, "The replica has changes that the server has lost")


def pulled(rows: Rows, head: int, after: int, forgetting: Forgetting, forgot: int) -> wire.Pulled:
    """A member's next page. `rows` must show one commit throughout, whose seq is `head`."""
    require_reached(head, after)
    forgot = max(after, forgot) if after else head
    if forgot < forgetting.floor:
        return wire.Pulled(after, head, (), last_forget=forgetting.latest, must_reload=True)

    def changed(upto: int) -> Iterator[Batch]:
        yield from _changed(rows, after, upto, forgets=forgetting.latest > after)
        if forgot < min(upto, forgetting.latest):
            yield from forgetting.between(forgot, upto)

    seq = _likely_end(rows, after) if after < head else head
    seq = grouping.moment_start(rows, seq, after) if seq < head else seq
    while (batches := _page(after, seq, changed(seq))) is None:
        seq = grouping.moment_start(rows, (after + seq) // 2, after)
    if seq < head and (end := rows.change(seq).seq) > seq:  # No page ends in a forgotten range.
        seq, batches = end, list(changed(end))
    # Always, since a rebase has no other way to take back what it did to them.
    batches += replication.small_tables(rows)
    return wire.Pulled(seq, head, tuple(batches), last_forget=forgetting.latest)


def _likely_end(rows: Rows, after: int) -> int:
    """What an operation holds comes again in the rows that it opens."""
    sql = "SELECT seq, length(operation) FROM change WHERE seq > ? ORDER BY seq LIMIT ?"
    found = rows.query(sql, after, wire.PULL_CHANGES)
    sizes = accumulate(2 * size + _ROW_BYTES for _, size in found)
    return int(found[max(bisect_right(list(sizes), wire.PULL_BYTES), 1) - 1][0])


def _page(after: int, upto: int, changed: Iterable[Batch]) -> list[Batch] | None:
    """None as soon as it turns out too long, unless it has only one change."""
    batches, size = [], 0
    for batch in changed if upto > after else ():
        batches.append(batch)
        if (size := size + len(to_bytes(batch))) > wire.PULL_BYTES and upto > after + 1:
            return None
    return batches


def _changed(rows: Rows, after: int, upto: int, *, forgets: bool) -> Iterator[Batch]:
    erased: list[tuple[NodeId, int]] = []
    for batch in replication.changed_rows(rows, after, upto, forgets=forgets):
        yield batch
        if after and batch.table == "change":
            erased += erased_in(batch)
    for start in range(0, len(erased), replication.BATCH_ROWS):
        yield from replication.stubs(rows, erased[start : start + replication.BATCH_ROWS], upto)
