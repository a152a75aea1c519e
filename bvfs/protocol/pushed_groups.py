"""Where a push must end, because its device has a group to settle first."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache

from bvfs.catalog.transaction import Transaction
from bvfs.model.limits import CONFLICT_MARK
from bvfs.model.operations import Operation, Place, Save, places_in
from bvfs.namespace.conflicts import grouping
from bvfs.namespace.conflicts.intents import Aliases
from bvfs.namespace.edit_locks import OthersLocks
from bvfs.namespace.groups import LOGS
from bvfs.protocol import wire

_MOST_UNSEEN = 5000  # Other writers wait while these changes are looked through.


class PushedGroups:
    def __init__(
        self,
        tx: Transaction,
        push: wire.Push,
        aliases: Aliases,
        locks: OthersLocks,
        seen: Callable[[Place], int | None],
    ) -> None:
        self._tx, self._aliases, self._locks, self._start = tx, aliases, locks, tx.head()
        self._seen, self._changed = cache(seen), cache(self._changed_after)
        self._groups = defaultdict[int, list[Place]](list)
        for group, ids in push.groups:
            for each in ids:
                self._groups[each].append(group)

    def loses(self, sent: wire.Sent, op: Operation, is_fenced: bool) -> bool:
        """Whatever its device saw. What a device has made of such a loss does not lose again."""
        groups = self._groups.get(sent.id, [])
        is_settled = bool(sent.by and sent.by.name == grouping.SETTLING)
        is_copy = bool(groups) and all(CONFLICT_MARK in name for _, name in groups)
        if is_settled or is_copy or not (isinstance(op, Save) or places_in(op)):
            return False
        is_of_log = any(name.endswith(LOGS) for _, name in places_in(op))
        locked = (group for group in groups if group in self._locks)
        return is_fenced or any(is_of_log or grouping.had_log(self._tx, each) for each in locked)

    def contest(self, sent: wire.Sent, has_lost: bool) -> bool:
        groups = self._groups.get(sent.id, [])
        return bool(groups) and (has_lost or any(map(self._has_changed, groups)))

    def _has_changed(self, group: Place) -> bool:
        changed = self._changed(self._seen(group))
        return changed is None or group in changed or self._aliases.node(group[0]) != group[0]

    def _changed_after(self, seq: int | None) -> set[Place] | None:
        """None if that is not worked out here. The device then pulls, and finds out itself."""
        if seq is None:
            return None
        if seq >= self._start:
            return set()
        sql = """SELECT count(*) FROM
            (SELECT 1 FROM change WHERE seq > ? AND device != ? LIMIT ?) AS theirs"""
        count = self._tx.query(sql, seq, self._tx.device, _MOST_UNSEEN)[0][0]
        # What was forgotten has left no trace in the journal.
        has_gaps = count and self._tx.query("SELECT 1 FROM gap WHERE until > ? LIMIT 1", seq)
        if count == _MOST_UNSEEN or has_gaps:
            return None
        return grouping.changed_elsewhere(self._tx, seq, self._tx.device) if count else set()
