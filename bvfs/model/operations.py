"""Every change to a vault, as plain data.

An operation carries its ids and its time, so replaying it is exact. It names what it expects to
find (the node behind a name, a base version), and is refused if the tree says otherwise. The
journal stores fields by position: add new ones at the end, with a default.
"""

import errno
from typing import NamedTuple

from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.packing import from_bytes, packer
from bvfs.model.records import Content

Place = tuple[NodeId, bytes]  # A folder, and a name in it.


class Make(NamedTuple):
    """A new node under a new name. A copy brings its times and content along."""

    time: int
    node: NodeId
    parent: NodeId
    name: bytes
    mode: int
    uid: int
    gid: int
    rdev: int = 0
    target: bytes | None = None
    xattrs: tuple[tuple[bytes, bytes], ...] = ()
    atime: int | None = None
    mtime: int | None = None
    content: Content | None = None
    app_data: str | None = None
    replaces: NodeId | None = None  # See `Succession`.
    source: NodeId | None = None  # As for `Save`.
    started_from: bytes | None = None  # For a conflict copy: the fingerprint of its base.
    always_synced: bool | None = None  # On a replica, even under an unsynced pattern.


class Link(NamedTuple):
    """One more name for a node, or a name again for a deleted one."""

    time: int
    node: NodeId
    parent: NodeId
    name: bytes
    replaces: NodeId | None = None


class Unlink(NamedTuple):
    """Remove a name. A folder must be empty."""

    time: int
    node: NodeId
    parent: NodeId
    name: bytes
    process: int = 0  # Tells one `rm -r` from the deletions before it.
    heir: NodeId | None = None  # The file of the save that this ends. See `Succession`.


class Rename(NamedTuple):
    time: int
    node: NodeId
    parent: NodeId
    name: bytes
    new_parent: NodeId
    new_name: bytes
    other: NodeId | None = None  # The node that holds the new name.
    exchange: bool = False
    replaces: NodeId | None = None
    started_from: bytes | None = None  # As for `Make`.


class SetAttrs(NamedTuple):
    time: int
    node: NodeId
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime: int | None = None
    mtime: int | None = None


class SetXattr(NamedTuple):
    time: int
    node: NodeId
    name: bytes
    value: bytes | None  # None removes it.


class SetLabel(NamedTuple):
    time: int
    node: NodeId
    kind: str  # A `LabelKind`.
    name: bytes
    value: bytes | None  # None removes it.


class Save(NamedTuple):
    """A file's next version. `time` is that of its last write."""

    time: int
    node: NodeId
    base: int
    content: Content
    mtime: int | None
    supersedes: bool = False
    app_data: str | None = None  # JSON that the version carries.
    source: NodeId | None = None  # A file that has had this content, and so says who wrote it.


class Fork(NamedTuple):
    """Mark a folder as a fork of another. Versions made under it carry `branch`."""

    time: int
    node: NodeId
    origin: NodeId
    branch: str


class Twins(NamedTuple):
    """Record, for nodes of a fork, their twins: the nodes of the origin that they stand for."""

    time: int
    node: NodeId
    twins: tuple[tuple[NodeId, NodeId], ...]


class Merged(NamedTuple):
    """The origin has all that a fork held at `seq`; scratch only if `everything`."""

    time: int
    node: NodeId
    seq: int
    everything: bool
    updated_from: NodeId | None = None  # The origin, if instead the fork has all that this held.


class TakeSnapshot(NamedTuple):
    """A name for this operation's own seq."""

    time: int
    name: str
    node: NodeId = ROOT


class DropSnapshot(NamedTuple):
    time: int
    name: str
    node: NodeId = ROOT


class Erase(NamedTuple):
    """Leave stubs for these versions, each a node and a number, unless something spares them."""

    time: int
    versions: tuple[tuple[NodeId, int], ...]
    everywhere: bool = False
    node: NodeId = ROOT


class Purge(NamedTuple):
    """Take deleted nodes out of the trash."""

    time: int
    nodes: tuple[NodeId, ...]
    node: NodeId = ROOT


class Withheld(NamedTuple):
    """A seq for a run of unsynced changes. It changes nothing, but on the device that made them."""

    time: int
    last: int  # The provisional seq of the run's last change there,
    mark: int  # and that change's time, which tells it from another device's.
    node: NodeId = ROOT


class LogNumbers(NamedTuple):
    """The log that ends in this name of a node, as it was at `seq`."""

    node: NodeId
    parent: NodeId
    name: bytes
    seq: int
    # For the last version, and each with content: its number in the log; its node, number and seq.
    numbers: tuple[tuple[int, NodeId, int, int], ...]


class Spent(NamedTuple):
    """A deleted node that nothing needs."""

    node: NodeId
    seqs: tuple[int, ...]  # Those of its changes.
    is_scratch: bool
    cuts_listing: bool  # Or else only its name is hidden.
    met: tuple[int, ...] = ()  # The seqs at which it swapped a path with a node that stays.
    in_group: bool = False  # Whether it was a part of a database or a repository that stays.


class Forget(NamedTuple):
    """Delete rows, unless something needs them. The journal keeps only its time."""

    time: int
    upto: int = 0  # A node that has changed since stays.
    everywhere: bool = False
    scratch: bool = False  # Whether the stubs are.
    logs: tuple[LogNumbers, ...] = ()
    horizon: int = 0
    stubs: tuple[tuple[NodeId, int], ...] = ()
    nodes: tuple[Spent, ...] = ()
    changes: tuple[int, ...] = ()
    folds: tuple[tuple[NodeId, int], ...] = ()  # Nodes, and the seqs after which their rows end.
    node: NodeId = ROOT


class Forgotten(NamedTuple):
    """In the journal, it stands for the changes from `first` up to its own. It is never applied."""

    time: int
    first: int
    first_time: int
    node: NodeId = ROOT


Erasure = Erase | Purge | Forget
_OnNodes = Make | Link | Unlink | Rename | SetAttrs | SetXattr | SetLabel | Save
_OnTree = TakeSnapshot | DropSnapshot | Erasure | Forgotten | Withheld
Operation = _OnNodes | Fork | Twins | Merged | _OnTree

# The journal's codes. A code is never reused.
_KINDS: dict[int, type[Operation]] = {
    1: Make,
    2: Link,
    3: Unlink,
    4: Rename,
    5: SetAttrs,
    6: SetXattr,
    7: Save,
    8: Fork,
    9: Twins,
    10: Merged,
    11: TakeSnapshot,
    12: DropSnapshot,
    13: Erase,
    14: Purge,
    15: SetLabel,
    16: Withheld,
    17: Forget,
    18: Forgotten,
}
_CODES = {kind: code for code, kind in _KINDS.items()}
# How many of its last fields are seldom set, and are left out then.
_SELDOM_SET = {Make: 4, Link: 1, Unlink: 1, Rename: 2, Save: 1, Merged: 1}


def places_in(operation: Operation) -> list[Place]:
    """The names that it gives or takes away. A rename's new one comes last."""
    if isinstance(operation, Rename):
        return [(operation.parent, operation.name), (operation.new_parent, operation.new_name)]
    if isinstance(operation, Make | Link | Unlink):
        return [(operation.parent, operation.name)]
    return []


def nodes_in(operation: Operation) -> list[NodeId]:
    """Its own node, and the one that a rename puts aside."""
    if isinstance(operation, Rename) and operation.other is not None:
        return [operation.node, operation.other]
    return [operation.node]


def nodes_expected(operation: Operation) -> list[NodeId]:
    """Every node that must be there for it, folders included."""
    match operation:
        case Make():
            return [operation.parent]
        case Fork():
            return [operation.node, operation.origin]
        case Merged() if operation.updated_from:
            return [operation.node, operation.updated_from]
        case Twins():
            return [operation.node, *(node for pair in operation.twins for node in pair)]
        case Erase():
            return [operation.node, *(node for node, _ in operation.versions)]
        case Purge():
            return [operation.node, *operation.nodes]
    own, *others = nodes_in(operation)
    return [own, *(parent for parent, _ in places_in(operation)), *others]


def content_in(operation: Operation) -> Content | None:
    """The content of the version that it makes."""
    return operation.content if isinstance(operation, Make | Save) else None


def loses_content(operation: Operation) -> NodeId | None:
    """The node that it saves over or takes a name from, which no program may be writing."""
    if isinstance(operation, Save | Unlink):
        return operation.node
    return operation.other if isinstance(operation, Rename) and not operation.exchange else None


class Succession(NamedTuple):
    """A save or a restore made another node stand for the same file. The device says so."""

    old: NodeId
    new: NodeId


def succession_in(operation: Operation) -> Succession | None:
    if isinstance(operation, Make | Link | Rename) and operation.replaces:
        return Succession(operation.replaces, operation.node)
    if isinstance(operation, Unlink) and operation.heir:
        return Succession(operation.node, operation.heir)
    return None


def without_succession(operation: Operation) -> Operation:
    if isinstance(operation, Make | Link | Rename):
        return operation._replace(replaces=None)
    return operation._replace(heir=None) if isinstance(operation, Unlink) else operation


def encode(operation: Operation) -> bytes:
    kind, end = type(operation), len(operation)
    least = end - _SELDOM_SET.get(kind, 0)
    while end > least and operation[end - 1] is None:
        end -= 1
    return packer.pack((_CODES[kind], operation[:end]))


def decode(data: bytes) -> Operation:
    try:
        code, fields = from_bytes(data)
        operation = _KINDS[code](*fields)
        if isinstance(operation, Make | Save) and operation.content is not None:
            return operation._replace(content=Content(*operation.content))
    except (ValueError, TypeError, KeyError) as error:
        cause = f"An operation cannot be read: {error!r}"
        raise BvfsError(errno.EIO, cause, "If a newer release made it, upgrade bvfs") from error
    return operation
