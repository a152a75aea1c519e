"""What became of a file whose name is now free."""

from typing import NamedTuple

from bvfs.model.records import Change
from bvfs.namespace import paths
from bvfs.namespace.history import version_log
from bvfs.namespace.history.chains import Chains
from bvfs.namespace.history.change_times import Timeline
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate


class LastSeen(NamedTuple):
    path: bytes
    change: Change  # The one that took the name away.
    version: int | None  # Its last, unless the bytes are no longer kept.
    moved_to: bytes | None


def of(server: Server, caller: Caller, ref: Ref) -> LastSeen | None:
    """None unless the name's last holder was a file, and the caller may see the past."""
    if caller.is_guest:
        return None
    with server.pool.reading(caller.tenant) as rows:
        place = locate(rows, caller, Right.PAST, ref)
        chain = [] if place.node else Chains(rows).of(place.path)
        if not chain or not (node := rows.node(chain[-1].node)).is_file:
            return None
        log = version_log.of_chain(rows, chain)
        version = log[-1].number if log and log[-1].version.content is not None else None
        change, moved_to = Timeline(rows).dated(rows.change(seq := chain[-1].until)), None
        if rows.node(node.id, seq).links >= rows.node(node.id, seq - 1).links:
            moved_to = paths.path_of(rows, node.id) or paths.path_of(rows, node.id, seq)
        return LastSeen(place.path, change, version, moved_to)
