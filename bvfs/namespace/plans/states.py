"""What a copy of a node keeps, and the operations that give a node such a state."""

from collections.abc import Iterator, Mapping
from stat import S_IFMT, S_IMODE, S_ISDIR, S_ISREG
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.operations import Make, Operation, Save, SetAttrs, SetXattr
from bvfs.model.records import Content, Node
from bvfs.namespace.rules.modes import SET_ID


class NodeState(NamedTuple):
    mode: int
    uid: int
    gid: int
    atime: int
    mtime: int
    xattrs: Mapping[bytes, bytes]
    rdev: int = 0
    target: bytes | None = None
    content: Content | None = None

    @property
    def is_folder(self) -> bool:
        return S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return S_ISREG(self.mode)


class User(NamedTuple):
    """Whoever makes a copy."""

    uid: int
    gid: int
    groups: frozenset[int] = frozenset()

    def allowed(self, state: NodeState) -> NodeState:
        """As with `cp -a`, only root gives files away, and a new owner gets no set-id bits."""
        gid = state.gid if state.gid in self.groups else self.gid
        if self.uid == 0 or (state.uid, state.gid) == (self.uid, gid):
            return state
        mode = state.mode if state.is_folder else state.mode & ~SET_ID
        return state._replace(mode=mode, uid=self.uid, gid=gid)


def same_kind(one: Node | NodeState, other: Node | NodeState) -> bool:
    """Whether a node can go from one to the other: its kind, device and link target are fixed."""
    same_special = (one.rdev, one.target) == (other.rdev, other.target)
    return same_special and S_IFMT(one.mode) == S_IFMT(other.mode)


def state_of(rows: Rows, node: Node, seq: int) -> NodeState:
    content = rows.content(node) if node.is_file else None
    attributes = node.mode, node.uid, node.gid, node.atime, node.mtime, rows.xattrs(node, seq)
    return NodeState(*attributes, node.rdev, node.target, content)


def make(time: int, node: NodeId, parent: NodeId, name: bytes, state: NodeState) -> Make:
    return Make(
        *(time, node, parent, name, state.mode, state.uid, state.gid, state.rdev, state.target),
        *(tuple(state.xattrs.items()), state.atime, state.mtime, state.content),
    )


def conform(time: int, node: Node, old: NodeState, new: NodeState) -> Iterator[Operation]:
    """Change a node in place, from one state to another of the same kind."""
    if old.content and new.content and not old.content.same_bytes(new.content):
        yield Save(time, node.id, node.version, new.content, new.mtime)
    for name in sorted({*old.xattrs, *new.xattrs}):
        if old.xattrs.get(name) != new.xattrs.get(name):
            yield SetXattr(time, node.id, name, new.xattrs.get(name))
    if old._replace(content=None) != new._replace(content=None):
        yield SetAttrs(time, node.id, S_IMODE(new.mode), new.uid, new.gid, new.atime, new.mtime)
