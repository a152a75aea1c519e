"""The server's side of push and pull, as far as it needs only a catalog."""

import errno
from collections.abc import Callable

from bvfs.catalog import replication
from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.errors import BvfsError
from bvfs.namespace.conflicts import Resolver
from bvfs.namespace.intents import Aliases, Intent
from bvfs.namespace.whereabouts import Apply, Forms
from bvfs.sync import messages, wire
from bvfs.sync.loading import erased_in

# These say nothing against the operation, so the whole push fails and is repeated.
_PASSING = errno.EAGAIN, errno.EIO


def intents_of(push: wire.Push) -> list[Intent]:
    """Raises Malformed. Call it before taking the tenant's lock."""
    return [Intent(messages.read_operation(sent.operation), *sent[2:]) for sent in push.operations]


def pushed(
    tx: Transaction,
    push: wire.Push,
    intents: list[Intent],
    device_name: str,
    apply: Apply,
    *,
    admit: Callable[[Intent], None],
    forms_of: Forms | None = None,
) -> wire.Pushed:
    """Settle each intent into plain operations, and give those to `apply`.

    It must authorise the operation, verify its content, and call `rules.apply`; or else raise
    a BvfsError before it has changed anything, which refuses the intent and ends the push.
    `admit` may refuse an intent likewise, before the conflict table sees it.
    `forms_of` is for a device that has a view of its own, and knows nothing of the tree's past.
    """
    aliases = Aliases()
    resolver = Resolver(tx, device_name, aliases, apply)
    if forms_of:
        resolver.forms_of, resolver.sees_past = forms_of, False
    outcomes = []
    for sent, intent in zip(push.operations, intents, strict=True):
        refusal = None
        try:
            admit(aliases.follow(intent))
            resolver.settle(intent)
        except BvfsError as error:
            if error.errno in _PASSING or tx.torn:
                raise
            refusal = wire.Failure(error.errno, error.cause, error.next_step)
        outcomes.append(wire.Outcome(sent.id, intent.operation.time, tx.head(), refusal))
        if refusal:
            break
    return wire.Pushed(tuple(outcomes), tuple(aliases.nodes.items()), tuple(aliases.places.items()))


def require_reached(head: int, cursor: int) -> None:
    if cursor > head:
        raise BvfsError(errno.ESTALE, "The replica has changes that the server has lost")


def pulled(rows: Rows, after: int) -> wire.Pulled:
    """A member's next page. `rows` must show one commit throughout."""
    require_reached(head := rows.head(), after)
    seq = min(head, after + wire.PULL_CHANGES)
    batches = list(replication.changed_rows(rows, after, seq)) if seq > after else []
    erased = [each for batch in batches if batch.table == "change" for each in erased_in(batch)]
    if after and erased:
        batches += replication.stubs(rows, erased, seq)
    # Always, since a rebase has no other way to take back what it did to them.
    return wire.Pulled(seq, head, (*batches, *replication.small_tables(rows)))
