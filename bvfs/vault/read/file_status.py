"""How far a file's bytes have come on their way to the store, and whether this machine has them."""

from collections.abc import Collection, Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple

from bvfs.catalog.tables import chunks, quarantine
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.content.remote_packs import RemotePacks
from bvfs.model.ids import NodeId
from bvfs.model.records import PackState


class Status(StrEnum):
    WRITING = "writing"  # A program has it open for writing.
    UPLOADING = "uploading"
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
    has_damage = quarantine.count(rows) > 0
    for node in map(rows.node, nodes):
        runs = reader.runs(rows.content(node)) if remote or has_damage else ()
        located = {chunk: reader.locate(chunk) for chunk in {r.chunk for r in runs if r.chunk}}
        places = located.values()
        status = Status.READY
        if node.id in writers:
            status = Status.WRITING
        elif any(quarantine.holds_all(rows, copies) for copies in places):
            status = Status.DAMAGED
        elif any(copy.pack in unsent for copies in places for copy in copies):
            status = Status.UPLOADING
        local = remote is None or all(map(remote.holds_chunk, located, places))
        yield Presence(status.value, local)
