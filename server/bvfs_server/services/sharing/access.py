"""Who may do what to which part of the tree, and finding the part that a request means."""

import errno
from enum import Enum, auto
from typing import NamedTuple
from uuid import UUID

from bvfs.catalog import scans
from bvfs.catalog.rows import Rows
from bvfs.model.errors import PlainError, Refused
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.records import Node
from bvfs.namespace import paths
from bvfs.namespace.history.chains import Chains
from bvfs_server.errors import Forbidden, NotFound, require_at_most
from bvfs_server.services.accounts import grants
from bvfs_server.services.accounts.callers import Caller, Permission, Role

PATH_BYTES = 4096
PATH_NAMES = 128


class Right(Enum):
    VIEW = auto()  # The present.
    EDIT = auto()
    MANAGE = auto()  # Shares.
    PAST = auto()  # Versions, the trash and the journal.
    ERASE = auto()


_GRANTED = {Right[each.name]: each for each in Permission}


class Ref(NamedTuple):
    """A node, or a path from it. The path holds only names: links are never followed."""

    node: NodeId = ROOT
    path: bytes = b""


class TreePlace(NamedTuple):
    path: bytes  # Canonical.
    node: Node | None  # What is there now.
    nearest: Node  # That, or else the last node on the way to it.

    def require(self) -> Node:
        if self.node is None:
            raise Refused(errno.ENOENT, self.path)
        return self.node


def may(rows: Rows, caller: Caller, right: Right, node: NodeId) -> bool:
    """Every decision about a node is made here. A right on a folder covers all below it."""
    if not caller.is_guest:
        return right is not Right.ERASE or caller.has(Role.ADMIN)
    held = caller.granted(_GRANTED[right]) if right in _GRANTED else []
    return bool(held and grants.covering(rows, held, node))


def authorise(rows: Rows, caller: Caller, right: Right, node: NodeId) -> None:
    """A guest gets the same refusal whether or not the node exists."""
    if right not in _GRANTED:
        caller.require(Role.ADMIN if right is Right.ERASE else Role.MEMBER)
    elif not may(rows, caller, right, node):
        cause = f"No share lets {caller.email} {_GRANTED[right]} this"
        raise Forbidden(
            cause, "Ask whoever shared it", hint="See `bvfs share list`, or ask whoever shared it"
        )


class Editable:
    """What a guest may edit, within one write. Their own edits never take a node out of it."""

    def __init__(self, rows: Rows, caller: Caller) -> None:
        self._rows, self._caller = rows, caller
        self.known: set[NodeId] = set()

    def __contains__(self, node: NodeId) -> bool:
        if node in self.known:
            return True
        # Its folder first, since that answers for all its other files too.
        for each in *(entry.parent for entry in self._rows.entries_of(node)[:1]), node:
            if each in self.known or may(self._rows, self._caller, Right.EDIT, each):
                self.known.update((each, node))
                return True
        return False

    def require(self, node: NodeId) -> None:
        if node not in self:
            authorise(self._rows, self._caller, Right.EDIT, node)


def visible_path(rows: Rows, caller: Caller, node: NodeId) -> bytes | None:
    """Of a file's hard links, a guest is told one that lies in a share."""
    for entry in rows.entries_of(node) if caller.is_guest else ():
        if may(rows, caller, Right.VIEW, entry.parent):
            return paths.join(paths.path_of(rows, entry.parent) or b"", entry.name)
    return paths.path_of(rows, node)


def locate(rows: Rows, caller: Caller, right: Right, ref: Ref) -> TreePlace:
    """Authorise, and only then tell what is there. Only the past has deleted nodes."""
    names = _names(ref.path)
    start = nearest = rows.find_node(ref.node)
    missing, holder = list(names), ref.node
    while nearest and missing and (entry := rows.entry(nearest.id, missing[0])):
        nearest, missing, holder = rows.node(entry.node), missing[1:], entry.parent
    judged = nearest.id if nearest else ref.node
    if nearest and not nearest.is_folder and all(g.node != judged for g in caller.grants):
        judged = holder  # Or a hard link outside a share would answer for the one inside.
    authorise(rows, caller, right, judged)
    if start and start.links:
        top = visible_path(rows, caller, start.id)
    else:
        top = _last_path(rows, start) if start and right not in _GRANTED else None
    if not (top and nearest):
        raise NotFound("such file or folder", detail=f"There is no node {UUID(bytes=ref.node)}")
    path = paths.join(top, b"/".join(names))
    if right is Right.EDIT:
        _names(path)
    return TreePlace(path, nearest if nearest.links and not missing else None, nearest)


def locate_name(rows: Rows, caller: Caller, ref: Ref) -> TreePlace:
    """For an edit of one name, which the id of a file with hard links does not pick."""
    place = locate(rows, caller, Right.EDIT, ref)
    node = place.require()
    if not paths.parts(ref.path) and not node.is_folder and node.links > 1:
        raise PlainError(errno.EINVAL, "The file has several names", "Give the path of one")
    return place


def _names(path: bytes) -> list[bytes]:
    require_at_most(PATH_BYTES, len(path), "bytes in the path")
    names = [name for name in path.split(b"/") if name]
    require_at_most(PATH_NAMES, len(names), "names in the path")
    for name in names:
        paths.check_name(name)
    return names


def _last_path(rows: Rows, node: Node) -> bytes | None:
    path = scans.last_path(rows, node.id)
    chain = Chains(rows).of(path) if path else []
    # The past follows names, so the id of an earlier holder would stand for another file.
    return path if chain and chain[-1].node == node.id else None
