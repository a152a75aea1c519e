"""What a guest's device may mean. The conflict table looks around, so this comes before it."""

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.operations import (
    Link,
    Make,
    Rename,
    Save,
    SetAttrs,
    SetLabel,
    SetXattr,
    Unlink,
    nodes_expected,
)
from bvfs.namespace.conflicts.intents import Intent
from bvfs.namespace.history import lineage
from bvfs_server.errors import Forbidden
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.guests.guest_rows import LABEL_KINDS
from bvfs_server.services.sharing.access import Editable


def admit(rows: Rows, caller: Caller, editable: Editable, intent: Intent) -> None:
    """An id from outside the shares gets the same refusal as one that never was."""
    if not caller.is_guest:
        return
    op = intent.operation
    is_plain = isinstance(op, Make | Link | Unlink | Rename | SetAttrs | SetXattr | Save)
    if not (is_plain or (isinstance(op, SetLabel) and op.kind in LABEL_KINDS)):
        raise Forbidden("A guest cannot fork, link, erase or take snapshots", "Ask a member")
    nodes = nodes_expected(op)
    if isinstance(op, Save) and intent.place and intent.place[0] not in editable:
        nodes = [_shared_file(rows, op.node, *intent.place)]
    for node in nodes:
        editable.require(node)


def _shared_file(rows: Rows, node: NodeId, folder: NodeId, name: bytes) -> NodeId:
    """What a save means in a folder that is not shared: the file that still has this name."""
    entry = rows.entry(folder, name)
    is_meant = entry and (entry.node == node or entry.node == lineage.latest(rows, node, 0))
    return entry.node if entry and is_meant else b""
