"""Which activity a pushed change may belong to.

An id belongs to the user and the device that first sent it. Nothing is refused for that, since
honest devices send each other's ids: a copy of a vault does, and so does a replica that sends
again what a recovery lost. Such changes form an activity of their own.
"""

from collections.abc import Iterable

from blake3 import blake3

from bvfs.model import activities
from bvfs.model.activities import ID_BITS, Activity
from bvfs_server.db.writing import Write
from bvfs_server.services.accounts.callers import Caller

_OWNERS = """SELECT wanted, c.author, c.device FROM unnest(?::bigint[]) AS wanted, LATERAL (
    SELECT author, device FROM change
    WHERE seq = (SELECT seq FROM activity WHERE id = wanted ORDER BY seq LIMIT 1) LIMIT 1
) c"""


class ActivityClaims:
    """For one push, under the tenant's lock."""

    def __init__(self, tx: Write, caller: Caller, claimed: Iterable[Activity | None]) -> None:
        self._tx, self._caller, self._own = tx, caller, (caller.email, tx.device)
        self._owners: dict[int, tuple[str, bytes]] = {}
        ids = {each for by in filter(None, claimed) for each in (by.id, by.undoes or 0)}
        self._load(list(ids))

    def of(self, claimed: Activity) -> Activity:
        """A guest can claim to undo only their own work, since they are told of no other."""
        by = activities.checked(claimed._replace(author=self._caller.email))
        while self._owner(by.id) != self._own:
            digest = blake3(by.id.to_bytes(8) + self._tx.device).digest(8)
            by = by._replace(id=int.from_bytes(digest) >> (64 - ID_BITS))
        if by.undoes is None:
            return by
        is_hidden = self._caller.is_guest and self._owner(by.undoes)[0] != by.author
        return by._replace(undoes=None) if is_hidden or by.undoes == by.id else by

    def _owner(self, activity: int) -> tuple[str, bytes]:
        if activity not in self._owners:
            self._load([activity])
        return self._owners[activity]

    def _load(self, ids: list[int]) -> None:
        self._owners.update(dict.fromkeys(ids, self._own))
        found = self._tx.session.query(_OWNERS, ids) if ids else ()
        self._owners.update((each, (author, device)) for each, author, device in found)
