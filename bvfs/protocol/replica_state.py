"""How far a replica is with its server. It is committed along with the rows that it describes.

The journal is the queue: changes up to the cursor are the server's, and those after it are pending.
"""

import errno
from typing import Literal, NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import provisional
from bvfs.catalog.transaction import Transaction
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Place
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.namespace.conflicts.intents import Aliases
from bvfs.namespace.edit_locks import EditLock, OthersLocks
from bvfs.protocol.scans import PRESENT, Position
from bvfs.protocol.wire import HEARSAY

_NAMED = 5


class ReplicaState(NamedTuple):
    tenant: str
    top: NodeId  # The folder that a mount shows.
    owner: tuple[int, int] | None  # The user and group that all pulled nodes are given here.
    epoch: int
    pushes: int  # The number of the last push whose reply is recorded.
    cursor: int = 0
    sent: int = 0  # Changes up to this seq are acknowledged or parked.
    reach: int = 0  # The server's seq that has all that is acknowledged.
    holds: int = 0  # The cursor when the oldest work that is still here began.
    nodes: tuple[tuple[NodeId, NodeId], ...] = ()
    places: tuple[tuple[Place, Place], ...] = ()
    pushed_at: int = 0  # When the server last accepted a change, or 0 if that was not recorded.
    quota: tuple[int, int] | None = None  # Its size and its use, as of the last pull.
    keys: tuple[bytes, ...] = ()  # Those that it has offered the server, the latest last.
    receipt: bytes = b""  # For all that the server has told.
    receipts: tuple[tuple[int, bytes], ...] = ()  # Some earlier cursors, each with its receipt.
    is_view: bool = False  # Whether it is a guest's, as of the last greeting.
    horizon: int = 0  # While the past up to this seq is incomplete: see `scans`.
    scanning: Position = ()

    @property
    def arriving(self) -> Literal["present", "past"] | None:
        if not self.horizon:
            return None
        return "present" if self.scanning[:1] == PRESENT[:1] else "past"

    def lacks(self, *, past: bool) -> bool:
        """Whether some of the present is still to come; or, with `past`, anything."""
        return bool(self.horizon) if past else self.arriving == "present"

    user: str = ""  # As of the last greeting.
    locks: tuple[tuple[NodeId, bytes, str], ...] = ()  # Other users', as of the last pull.
    # The renames of erased files that the user is yet to be told of, and the first few new paths.
    dropped: int = 0
    dropped_paths: tuple[bytes, ...] = ()
    # For the changes that the last rebase made again, in runs: each its last seq, and what to add
    # to their times to have them by the clock of that rebase.
    corrections: tuple[tuple[int, int], ...] = ()

    def after_dropping(self, paths: list[bytes]) -> "ReplicaState":
        named = (*self.dropped_paths, *paths)[:_NAMED]
        return self._replace(dropped=self.dropped + len(paths), dropped_paths=named)

    def at(self, cursor: int) -> "ReplicaState":
        """With nothing after this cursor sent."""
        new = self._replace(cursor=cursor, sent=cursor, reach=0, holds=cursor, nodes=(), places=())
        if cursor and not self.cursor:  # A pull from 0 brings every row.
            new = new._replace(horizon=0, scanning=())
        return new._replace(receipts=self._receipts_at(cursor)) if cursor else new

    def _receipts_at(self, cursor: int) -> tuple[tuple[int, bytes], ...]:
        """Each is at least twice as far back as the next but one, so there are few."""
        kept = [(cursor, self.receipt)]
        for seq, receipt in reversed(self.receipts):
            if receipt and seq < cursor:
                if len(kept) > 1 and cursor - seq < 2 * (cursor - kept[-2][0]):
                    kept.pop()
                kept.append((seq, receipt))
        return tuple(reversed(kept))

    @property
    def confirmed(self) -> int:
        """The journal up to this seq came from the server, even if that has lost it since."""
        return max([self.cursor, *(seq for seq, _ in self.receipts)])

    def aliases(self) -> Aliases:
        return Aliases(dict(self.nodes), dict(self.places))


def load(rows: Rows) -> ReplicaState:
    encoded = provisional.state(rows)
    assert encoded is not None
    return ReplicaState(*from_bytes(encoded))


def save(tx: Transaction, state: ReplicaState) -> None:
    provisional.put_state(tx, to_bytes(state))


def locks_of(rows: Rows) -> OthersLocks | None:
    """None if no other user has any, in any vault."""
    locks = () if provisional.state(rows) is None else load(rows).locks
    return OthersLocks(rows, map(EditLock._make, locks)) if locks else None


def top_of(rows: Rows) -> NodeId:
    """The folder that a mount shows, in any vault."""
    return ROOT if provisional.state(rows) is None else load(rows).top


def final_seq(rows: Rows) -> int:
    """The latest seq that will always mean the same change, in any vault."""
    return rows.head() if provisional.state(rows) is None else load(rows).cursor


def is_incomplete(rows: Rows, *, past: bool = True) -> bool:
    """Whether this is a new replica that `lacks` rows."""
    return provisional.state(rows) is not None and load(rows).lacks(past=past)


def is_guest(rows: Rows) -> bool:
    """Whether this is a guest's catalog, whose very root is hearsay."""
    return rows.change(1).device == HEARSAY


def refuse_guest(rows: Rows, deed: str) -> None:
    """For what the server never takes from a guest, and which would stay parked for ever."""
    if is_guest(rows):
        raise BvfsError(errno.EPERM, f"A guest cannot {deed}", "Ask a member")
