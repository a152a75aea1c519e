"""How far files' bytes have come on their way to the store, and whether this machine has them.

The paths that `status --list` names come in batches that are short enough for a turn on the loop.
The catalog may change between two batches, but not within one.
"""

from collections.abc import Collection, Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks, quarantine, unsynced
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.content.remote_packs import RemotePacks
from bvfs.model.ids import NodeId
from bvfs.model.records import PackState
from bvfs.namespace import paths
from bvfs.protocol.replica_state import final_seq

BATCH = 200
PathStates = dict[bytes, str]


class Status(StrEnum):
    WRITING = "writing"  # A program has it open for writing.
    UPLOADING = "uploading"
    UNSYNCED = "unsynced"
    READY = "ready"
    DAMAGED = "damaged"


class Presence(NamedTuple):
    status: str
    local: bool


def of_nodes(
    reader: Reader, packs: Packs | None, writers: Collection[NodeId], nodes: Iterable[NodeId]
) -> Iterator[Presence]:
    """It reads no content. `packs` matter only if the store is elsewhere."""
    rows, remote = reader.rows, packs if isinstance(packs, RemotePacks) else None
    unsent = set(chunks.packs_in_state(rows, PackState.WRITING)) if remote else set()
    # These stay in the outbox for good, so they say nothing of a version that the server has.
    kept, final = (unsynced.packs(rows), final_seq(rows)) if rows.has_unsynced else (set(), 0)
    has_damage = quarantine.count(rows) > 0
    for node in map(rows.node, nodes):
        runs = reader.runs(rows.content(node)) if remote or has_damage else ()
        located = {chunk: reader.locate(chunk) for chunk in {r.chunk for r in runs if r.chunk}}
        places = located.values()
        status, waiting = Status.READY, unsent if node.since > final else unsent - kept
        if node.id in writers:
            status = Status.WRITING
        elif any(quarantine.holds_all(rows, copies) for copies in places):
            status = Status.DAMAGED
        elif rows.has_unsynced and unsynced.has(rows, node.id):
            status = Status.UNSYNCED
        elif any(copy.pack in waiting for copies in places for copy in copies):
            status = Status.UPLOADING
        local = remote is None or all(map(remote.holds_chunk, located, places))
        yield Presence(status.value, local)


def pending_paths(rows: Rows, unsealed: list[NodeId], stored: int) -> Iterator[PathStates]:
    """Those of unsaved writes, and of the changes after `stored` that there are at the start."""
    head = rows.head()
    for start in range(0, len(unsealed), BATCH):
        yield _labelled(rows, unsealed[start : start + BATCH], "pending")
    for after in range(stored, head, BATCH):
        changes = rows.changes(after, min(BATCH, head - after))
        yield _labelled(rows, (change.node for change in changes), "pending")


def refused_paths(rows: Rows, parked: list[int]) -> Iterator[PathStates]:
    for start in range(0, len(parked), BATCH):
        changes = (c for seq in parked[start : start + BATCH] for c in rows.changes(seq - 1, 1))
        yield _labelled(rows, (change.node for change in changes), "refused")


def _labelled(rows: Rows, nodes: Iterable[NodeId], state: str) -> PathStates:
    return dict.fromkeys(filter(None, (paths.path_of(rows, node) for node in set(nodes))), state)
