"""Loading the present into a catalog that has no rows yet."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from stat import S_ISDIR

from bvfs.catalog.replication import Batch
from bvfs.catalog.sqlite.connection import Catalog
from bvfs.client.server_client import ServerClient
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.progress import Progress
from bvfs.namespace.config import TreeConfig
from bvfs.protocol import scans
from bvfs.protocol.replica_state import ReplicaState
from bvfs.replica.pull.backfill import load_scanned


def load(
    catalog: Catalog, client: ServerClient, state: ReplicaState, horizon: int, progress: Progress
) -> tuple[ReplicaState, TreeConfig]:
    """Only what lies below the mount's top. The state that it returns says what is left."""
    rest = scans.PAST if state.top == ROOT else scans.PRESENT
    state = state._replace(horizon=horizon, cursor=horizon, scanning=rest)
    pages = _pages(client, catalog.tx.device, state)
    with ThreadPoolExecutor(1) as fetcher:  # The server reads one page while the last is loaded.
        coming = fetcher.submit(next, pages, None)
        while fetched := coming.result():
            coming = fetcher.submit(next, pages, None)
            batches, page = fetched
            state = state._replace(receipt=page.receipt).at(horizon)
            catalog.run(load_scanned, state, batches)
            catalog.commit_part()
            progress.advance(sum(len(each.rows) for each in batches if each.table == "entry"))
    return state, page.terms.config


def _pages(
    client: ServerClient, device: bytes, state: ReplicaState
) -> Iterator[tuple[list[Batch], scans.Scanned]]:
    ask = scans.Scan(device, state.epoch, state.horizon, state.horizon, scans.OPENING)
    ask = ask._replace(key=state.keys[-1], receipt=state.receipt, top=state.top)
    page = client.call(scans.SCAN, ask)
    yield list(page.batches()), page
    waiting = [state.top]
    while waiting:
        folders, waiting = waiting[: scans.FOLDERS], waiting[scans.FOLDERS :]
        ask = ask._replace(folders=() if state.top == ROOT else tuple(folders))
        position = scans.PRESENT
        while position:
            page = client.call(scans.SCAN, ask._replace(position=position, receipt=page.receipt))
            batches, position = list(page.batches()), page.position
            waiting += _folders_in(batches) if ask.folders else ()
            yield batches, page


def _folders_in(batches: list[Batch]) -> Iterator[NodeId]:
    for table, columns, rows in batches:
        if table == "node":
            mode = columns.index("mode")
            yield from (row[0] for row in rows if S_ISDIR(row[mode]))
