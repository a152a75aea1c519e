"""What a reader has selected on a page, which may be out of date by the time that they act.

A *pick* stands for one node under one name. It never comes to mean a file that took the name later.
"""

import errno
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from uuid import UUID

from blake3 import blake3
from cryptography.fernet import Fernet, InvalidToken

from bvfs.catalog.rows import Rows
from bvfs.model.errors import PlainError
from bvfs.model.ids import NodeId
from bvfs.model.text import quoted
from bvfs.namespace import paths
from bvfs_server.errors import Invalid, require_at_most
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, authorise, locate

MOST_SELECTED = 1000
_PICK = re.compile(r"([0-9a-f]{32})(?:[0-9a-f]{8}|-([\w=-]+))", re.ASCII)
_LOOK_AGAIN = "Nothing was changed. Look at the folder again"
_UNREADABLE = "The selection cannot be read", _LOOK_AGAIN


class Selection(NamedTuple):
    """Picks in one folder. With none, it is whatever is at `ref`."""

    ref: Ref
    picks: Sequence[str] = ()


class Selected(NamedTuple):
    items: list[TreeItem]

    @property
    def folder(self) -> bytes:
        return paths.split(self.items[0].path)[0]

    @property
    def names(self) -> list[bytes]:
        return [paths.split(item.path)[1] for item in self.items]

    @property
    def only(self) -> TreeItem:
        if self.items[1:]:
            raise Invalid("Select only one item for this")
        return self.items[0]


def pick_of(node: NodeId, folder: NodeId, name: bytes) -> str:
    """It is short, since an address holds those of a whole page."""
    return node.hex() + blake3(folder + name).hexdigest(4)


def pick_of_all(server: Server, tenant: UUID, folder: NodeId, seq: int) -> str:
    """All that was in the folder then, and still is."""
    return f"{folder.hex()}-{_seal_of(server, tenant, folder).encrypt(seq.to_bytes(8)).decode()}"


def _seal_of(server: Server, tenant: UUID, folder: NodeId) -> Fernet:
    """A guest who could read a seq, or try one, would learn of work outside their shares."""
    return server.cipher(b"selection\n" + tenant.bytes + folder)


def _unsealed(seal: Fernet, sealed: str) -> int:
    try:
        return int.from_bytes(seal.decrypt(sealed))
    except InvalidToken:
        raise Invalid(*_UNREADABLE) from None


def resolve(server: Server, caller: Caller, right: Right, selection: Selection) -> Selected:
    with server.pool.reading(caller.tenant) as rows:
        return resolve_in(server, rows, caller, right, selection)


def resolve_in(
    server: Server, rows: Rows, caller: Caller, right: Right, selection: Selection
) -> Selected:
    """Raises unless the caller has the right on each, and each is where it was."""
    if not selection.picks:
        place = locate(rows, caller, right, selection.ref)
        return Selected([TreeItem(place.path, place.require())])
    _require_few(len(picks := dict.fromkeys(filter(None, selection.picks))) - 1)
    found: dict[bytes, TreeItem] = {}
    for item in (item for pick in picks for item in _picked(server, rows, caller, right, pick)):
        found[item.path] = item
        _require_few(len(found))
    if not found:
        raise Invalid("Nothing is selected", "Tick the boxes of the files first")
    if len({paths.split(path)[0] for path in found}) > 1:
        raise Invalid("The selected items lie in several folders")
    return Selected(list(found.values()))


def _require_few(count: int) -> None:
    require_at_most(MOST_SELECTED, count, "selected items", "Select fewer at once")


def _picked(
    server: Server, rows: Rows, caller: Caller, right: Right, pick: str
) -> Iterator[TreeItem]:
    if not (parts := _PICK.fullmatch(pick)):
        raise Invalid(*_UNREADABLE)
    node = bytes.fromhex(parts[1])
    if parts[2]:
        top = locate(rows, caller, right, Ref(node)).path
        seq = _unsealed(_seal_of(server, caller.tenant, node), parts[2])
        for name, child in paths.children(rows, node):
            if (entry := rows.entry(node, name)) and entry.since <= seq:
                yield TreeItem(paths.join(top, name), child)
        return
    places = ((each.parent, each.name) for each in rows.entries_ever(node))
    named = [place for place in places if pick_of(node, *place) == pick]
    if not named:
        authorise(rows, caller, right, node)
        raise PlainError(errno.ESTALE, "A selected item no longer exists", _LOOK_AGAIN)
    folder, name = named[0]
    if (entry := rows.entry(folder, name)) is None or entry.node != node:
        authorise(rows, caller, right, folder)
        cause = f"{quoted(name)} has been moved, replaced or deleted meanwhile"
        raise PlainError(errno.ESTALE, cause, _LOOK_AGAIN)
    place = locate(rows, caller, right, Ref(folder, name))
    yield TreeItem(place.path, place.require())
