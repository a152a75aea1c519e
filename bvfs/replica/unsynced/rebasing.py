"""The part that unsynced nodes play in a rebase, step by step."""

from collections.abc import Callable, Iterable, Iterator

from bvfs.catalog.replication import Batch
from bvfs.catalog.tables import unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import Activity
from bvfs.model.operations import Operation, Place
from bvfs.namespace.conflicts.intents import Aliases
from bvfs.protocol.replica_state import ReplicaState
from bvfs.replica.unsynced.border import Border
from bvfs.replica.unsynced.carrying import Carrier
from bvfs.replica.unsynced.sorter import Review


class UnsyncedRebase:
    """Make it before the provisional rows are dropped, with all changes sorted."""

    def __init__(
        self,
        tx: Transaction,
        state: ReplicaState,
        pulled: Callable[[], Iterator[Batch]],
        end: int,
        device: str,
        review: Review,
    ) -> None:
        self._tx, self._top, self._device, self._review = tx, state.top, device, review
        self._end = end
        # With no new seq for their rows, the changes that a push passed are made again.
        has_seq = end > state.cursor
        self.carried = max(state.sent, unsynced.standing(tx).carried) if has_seq else state.cursor
        self._carrier = Carrier(tx, state.cursor, self.carried, pulled, end, device)
        self.before_load, self.hosts = self._carrier.unload, self._carrier.hosts

    def after_load(
        self,
        aliases: Aliases,
        note: Callable[[Iterable[Place]], None],
        apply: Callable[[Operation, Activity], None],
    ) -> None:
        self._aliases, self._note = aliases, note
        self._border = Border(self._tx, self._device, aliases, apply, self._review.time)
        self.apply = self._border.apply
        self._border.settle(self._carrier.put_back(aliases, note))
        self._border.clear_deleted(self._carrier.hosts)

    def after_replay(self) -> None:
        tx, carrier, review = self._tx, self._carrier, self._review
        self._border.settle(carrier.put_back(self._aliases, self._note, self._top))
        self._border.finish(review.patterns, review.suspects | carrier.moved_hosts)
        self.has_published = self._border.has_published
        standing = unsynced.standing(tx)._replace(sorted=tx.head(), carried=self._end)
        unsynced.put_standing(tx, standing)
