"""Fetching, behind a mount that is in use, what a new replica started without.

That is the past, and before it the rest of the present if only one folder was loaded.
"""

from collections.abc import Iterable

from bvfs.catalog.replication import Batch, add_missing
from bvfs.catalog.spill import DiskMap
from bvfs.catalog.transaction import Transaction
from bvfs.model.limits import KIB
from bvfs.protocol import replica_state, scans
from bvfs.protocol.loading import Loader
from bvfs.protocol.replica_state import ReplicaState
from bvfs.replica.peer import Peer
from bvfs.replica.tenant_settings import TenantSettings
from bvfs.vault.parts import Parts

PAGE_BYTES = 256 * KIB  # The mount waits while one is loaded.
_ROOM = 16 * PAGE_BYTES  # With its indexes, in the catalog and in the WAL.


class Backfill:
    """No push or pull may be under way during a call, so a page is never older than the cursor."""

    def __init__(self, parts: Parts, peer: Peer, terms: TenantSettings) -> None:
        self._parts, self._ledger, self._peer, self._terms = parts, parts.ledger, peer, terms

    @property
    def has_more(self) -> bool:
        """A replica whose cursor went back to 0 gets all rows with its next pull."""
        return bool(self._peer.state.scanning and self._peer.state.cursor)

    @property
    def lacks_present(self) -> bool:
        """Until it has all of it, it must not rebase: a conflict may lead to any folder."""
        return self.has_more and self._peer.state.arriving == "present"

    async def fetch_page(self) -> None:
        peer, state = self._peer, self._peer.state
        if not self.has_more:
            return
        if not self.lacks_present:
            self._ledger.space.claim(_ROOM)
        ask = scans.Scan(peer.device, state.epoch, state.horizon, state.cursor, state.scanning)
        ask = ask._replace(size=PAGE_BYTES, key=state.keys[-1], receipt=state.receipt)
        page = await peer.call_as_is(scans.SCAN, ask)
        batches = list(page.batches())
        await self._terms.follow(page.terms)
        following = page.position or (scans.PAST if self.lacks_present else ())
        async with self._ledger.gate.shut():
            state = peer.state._replace(scanning=following, receipt=page.receipt)
            self._ledger.run(load_scanned, state, batches, self.lacks_present)
            peer.state = state
        await self._parts.commits.commit()

    async def end(self) -> None:
        """Call it after a pull. That brings the rows which pruning joined across the cursor."""
        state = self._peer.state
        if state.horizon and state.cursor and not state.scanning:
            self._peer.record(state._replace(horizon=0))
            await self._parts.commits.commit()


def load_scanned(
    tx: Transaction, state: ReplicaState, batches: Iterable[Batch], is_present: bool = True
) -> None:
    """Rows of the past change nothing that the transaction has cached."""
    tx.flush()
    loader = Loader(tx, state, DiskMap())
    for batch in batches:
        loader.load(batch, add_missing)
    tx.store_last_inode()
    if is_present:
        loader.finish()
    replica_state.save(tx, state)
