"""What each operation does to the rows, and when it is refused.

Permissions are not checked here: the kernel does that for a mount, from the modes and ACLs.
"""

from collections.abc import Callable
from errno import (
    E2BIG,
    EEXIST,
    EINVAL,
    EISDIR,
    ENAMETOOLONG,
    ENODATA,
    ENOENT,
    ENOSPC,
    ENOTDIR,
    ENOTEMPTY,
    ENOTSUP,
    EPERM,
    ERANGE,
    ESTALE,
)
from stat import S_IFDIR, S_IFMT, S_IMODE, S_ISDIR
from typing import Any, cast

from bvfs.catalog.nameless import Nameless
from bvfs.catalog.tables import clocks, forks
from bvfs.catalog.transaction import Transaction
from bvfs.model import limits
from bvfs.model.activities import Activity
from bvfs.model.errors import PlainError, Refused
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.labels import checked_app_data
from bvfs.model.operations import (
    DropSnapshot,
    Erase,
    Forget,
    Forgotten,
    Fork,
    Link,
    Make,
    Merged,
    Operation,
    Purge,
    Rename,
    Save,
    SetAttrs,
    SetLabel,
    SetXattr,
    TakeSnapshot,
    Twins,
    Unlink,
    Withheld,
)
from bvfs.model.records import Entry, Node
from bvfs.namespace import paths
from bvfs.namespace.labels import inheritance, labels
from bvfs.namespace.rules import acl, erasure, forgetting, snapshots

_XATTR_PREFIXES = (b"user.", b"trusted.", b"security.")


def apply(tx: Transaction, operation: Operation, by: Activity, made: int | None = None) -> None:
    """Apply one operation at the next seq, and journal it. `made` corrects its device's time."""
    clocks.date_change(tx, operation.time if made is None else made)
    tx.begin(by)
    _RULES[type(operation)](tx, operation, by.author)
    if tx.has_labels:
        inheritance.follow(tx, operation)
    tx.journal(Forget(operation.time) if type(operation) is Forget else operation, by)
    if made is not None:
        clocks.note_latecomer(tx, tx.head(), made)


def apply_to_nameless(file: Nameless, operation: SetAttrs | SetXattr) -> None:
    """It takes no seq, and is not journaled."""
    _RULES[type(operation)](cast(Transaction, file), operation, "")


def make_root(time: int, uid: int, gid: int) -> Make:
    """A vault's first change."""
    return Make(time, ROOT, ROOT, b"", S_IFDIR | 0o755, uid, gid)


def _make(tx: Transaction, op: Make, author: str) -> None:
    is_root = tx.seq == 1 and op.node == ROOT
    if not is_root:
        _require_free(tx, op.parent, op.name, is_new_folder=S_ISDIR(op.mode))
    if op.target is not None and len(op.target) > limits.TARGET_BYTES:
        raise Refused(ENAMETOOLONG, op.name)
    for name, value in op.xattrs:
        _check_xattr(name, value)
    if op.app_data is not None:
        checked_app_data(op.app_data)
    folder = S_ISDIR(op.mode)
    atime = op.time if op.atime is None else op.atime
    mtime = op.time if op.mtime is None else op.mtime
    node = Node(
        op.node, tx.seq, tx.next_inode(), op.mode, op.uid, op.gid, 2 if folder else 1,
        atime, mtime, op.time, len(op.target or b""), 0, 0, len(op.xattrs), op.rdev, op.target,
    )  # fmt: skip
    tx.add_node(node)
    for name, value in op.xattrs:
        tx.put_xattr(op.node, name, value)
    if not is_root:
        tx.open_entry(op.parent, op.name, op.node)
        _touch(tx, op.parent, op.time, folder)
    if op.content is not None:
        tx.add_version(node, op.content, author, False, op.source)


def _link(tx: Transaction, op: Link, _author: str) -> None:
    _require_free(tx, op.parent, op.name)
    node = tx.node(op.node)
    if node.is_folder and node.links:
        raise Refused(EPERM, op.name)
    if not node.links:
        tx.content(node)  # Raises if it was erased since the plan was made.
    node = tx.revise(op.node)
    node.links += 2 if node.is_folder else 1
    tx.folder_moves += node.is_folder
    node.ctime = op.time
    tx.open_entry(op.parent, op.name, op.node)
    _touch(tx, op.parent, op.time, node.is_folder)


def _unlink(tx: Transaction, op: Unlink, _author: str) -> None:
    _remove(tx, _require_entry(tx, op.parent, op.name, op.node), op.time)


def _remove(tx: Transaction, entry: Entry, time: int) -> None:
    """Close an entry. Its row stays, and so does its node, so that both can be restored."""
    folder = tx.node(entry.node).is_folder
    if folder and tx.has_entries(entry.node):
        raise Refused(ENOTEMPTY, entry.name)
    tx.close_entry(entry)
    node = tx.revise(entry.node)
    node.links = 0 if folder else node.links - 1
    node.ctime = time
    _touch(tx, entry.parent, time, -folder)


def _rename(tx: Transaction, op: Rename, _author: str) -> None:
    source = _require_entry(tx, op.parent, op.name, op.node)
    _refuse_cycle(tx, source, op.new_parent)
    if op.other is None:
        _require_free(tx, op.new_parent, op.new_name)
        tx.close_entry(source)
    else:
        other = _require_entry(tx, op.new_parent, op.new_name, op.other)
        if op.other == op.node:
            return
        folder = tx.node(op.node).is_folder
        if op.exchange:
            _refuse_cycle(tx, other, op.parent)
            tx.close_entry(other)
        elif folder != tx.node(op.other).is_folder:
            raise Refused(ENOTDIR if folder else EISDIR, op.new_name)
        else:
            _remove(tx, other, op.time)
        tx.close_entry(source)
        if op.exchange:
            _arrive(tx, other, op.parent, op.name, op.time)
    _arrive(tx, source, op.new_parent, op.new_name, op.time)
    if op.node in tx.branches:
        forks.mark_complete(tx, op.node)  # It was built under the name that it first leaves.


def _arrive(tx: Transaction, left: Entry, parent: NodeId, name: bytes, time: int) -> None:
    tx.open_entry(parent, name, left.node)
    node = tx.amend(left.node)
    tx.folder_moves += node.is_folder
    node.ctime = time
    _touch(tx, left.parent, time, -node.is_folder)
    _touch(tx, parent, time, node.is_folder)


def _refuse_cycle(tx: Transaction, entry: Entry, new_parent: NodeId) -> None:
    moves_folder = entry.parent != new_parent and tx.node(entry.node).is_folder
    if moves_folder and entry.node in paths.ancestry(tx, new_parent):
        raise PlainError(EINVAL, "A folder cannot go inside itself")


def _set_attrs(tx: Transaction, op: SetAttrs, _author: str) -> None:
    if op.mode is not None and (access := tx.xattrs(tx.node(op.node)).get(acl.ACCESS)):
        tx.revise(op.node)
        tx.put_xattr(op.node, acl.ACCESS, acl.with_mode(access, op.mode))
    _put_attrs(tx.amend(op.node), op)


def with_attrs(n: Node, op: SetAttrs) -> Node:
    """A copy of the node, as the operation will leave it."""
    node = Node(
        n.id, n.since, n.inode, n.mode, n.uid, n.gid, n.links, n.atime, n.mtime, n.ctime,
        n.size, n.allocated, n.version, n.xattrs, n.rdev, n.target,
    )  # fmt: skip
    _put_attrs(node, op)
    return node


def _put_attrs(node: Node, op: SetAttrs) -> None:
    node.ctime = op.time
    if op.mode is not None:
        node.mode = S_IFMT(node.mode) | S_IMODE(op.mode)
    if op.uid is not None:
        node.uid = op.uid
    if op.gid is not None:
        node.gid = op.gid
    if op.atime is not None:
        node.atime = op.atime
    if op.mtime is not None:
        node.mtime = op.mtime


def _set_xattr(tx: Transaction, op: SetXattr, _author: str) -> None:
    _check_xattr(op.name, op.value)
    node = tx.node(op.node)
    names, value, mode = tx.xattrs(node).keys(), op.value, node.mode
    if value is None:
        if op.name not in names and op.name not in (acl.ACCESS, acl.DEFAULT):
            raise Refused(ENODATA, op.name)
    elif op.name == acl.ACCESS:
        mode = mode & ~0o777 | acl.mode_of(value)
        value = value if acl.says_more_than_a_mode(value) else None
    elif sum(len(name) + 1 for name in {*names, op.name}) > limits.XATTR_LIST_BYTES:
        raise PlainError(ENOSPC, "The file has no room for more extended attributes")
    if value is None and op.name not in names:
        node = tx.amend(op.node)
    else:
        node = tx.revise(op.node)
        node.xattrs += (value is not None) - (op.name in names)
        tx.put_xattr(op.node, op.name, value)
    node.mode, node.ctime = mode, op.time


def is_xattr_name(name: bytes) -> bool:
    return name.startswith(_XATTR_PREFIXES) or name in (acl.ACCESS, acl.DEFAULT)


def _check_xattr(name: bytes, value: bytes | None) -> None:
    if name in (acl.ACCESS, acl.DEFAULT):
        if value is not None:
            acl.mode_of(value)
    elif not is_xattr_name(name):
        raise Refused(ENOTSUP, name)
    elif name in _XATTR_PREFIXES:
        raise Refused(EINVAL, name)
    if len(name) > limits.XATTR_NAME_BYTES:
        raise Refused(ERANGE, name)
    if value is not None and len(value) > limits.XATTR_VALUE_BYTES:
        raise Refused(E2BIG, name)


def _save(tx: Transaction, op: Save, author: str) -> None:
    node = tx.node(op.node)
    if not node.is_file:
        raise PlainError(EISDIR if node.is_folder else EINVAL, "Only a file has content")
    if node.version != op.base:
        raise PlainError(ESTALE, "The file was saved by someone else meanwhile", "Try again")
    if op.app_data is not None:
        checked_app_data(op.app_data)
    node = tx.revise(op.node)
    tx.add_version(node, op.content, author, op.supersedes, op.source)
    node.ctime = max(node.ctime, op.time)
    if op.mtime is not None:
        node.mtime = op.mtime


def _fork(tx: Transaction, op: Fork, _author: str) -> None:
    if op.node in tx.branches:
        raise PlainError(EEXIST, "The folder is a fork already")
    if op.branch.encode(errors="replace").decode() != op.branch:
        raise PlainError(EINVAL, "A fork's name must be UTF-8")
    forks.add(tx, op.node, op.origin, op.branch)


def _merged(tx: Transaction, op: Merged, _author: str) -> None:
    if op.updated_from:
        forks.mark_updated(tx, op.node, op.updated_from, op.seq, op.everything)
    else:
        forks.mark_merged(tx, op.node, op.seq, op.everything)


def _forgotten(_tx: Transaction, _op: Forgotten, _author: str) -> None:
    raise PlainError(EINVAL, "A forgotten range of the journal is no change to make")


def _touch(tx: Transaction, folder: NodeId, time: int, more_folders: int) -> None:
    node = tx.amend(folder)
    node.mtime = node.ctime = time
    if node.links:  # A deleted folder may still lose the unsynced names that it held.
        node.links += more_folders


def _require_entry(tx: Transaction, parent: NodeId, name: bytes, node: NodeId) -> Entry:
    if name == limits.VIEW_NAME:
        raise Refused(EPERM, name, "Remove the forks in it instead")
    entry = tx.entry(parent, name)
    if entry is None:
        raise Refused(ENOENT, name)
    if entry.node != node:
        raise Refused(ESTALE, name, "It changed meanwhile: try again")
    return entry


def _require_free(
    tx: Transaction, parent: NodeId, name: bytes, *, is_new_folder: bool = False
) -> None:
    if is_new_folder:
        paths.check_entry(parent, name)
    else:
        paths.check_name(name)
    folder = tx.node(parent)
    if not folder.is_folder:
        raise Refused(ENOTDIR, name)
    if not folder.links:
        raise Refused(ENOENT, name)
    if tx.entry(parent, name) is not None:
        raise Refused(EEXIST, name)


_RULES: dict[type[Operation], Callable[[Transaction, Any, str], None]] = {
    Make: _make,
    Link: _link,
    Unlink: _unlink,
    Rename: _rename,
    SetAttrs: _set_attrs,
    SetXattr: _set_xattr,
    SetLabel: labels.set_label,
    Save: _save,
    Fork: _fork,
    Twins: lambda tx, op, _: forks.put_twins(tx, op.node, op.twins),
    Merged: _merged,
    TakeSnapshot: snapshots.take,
    DropSnapshot: snapshots.drop,
    Erase: erasure.erase,
    Purge: erasure.purge,
    Withheld: lambda *_: None,
    Forget: forgetting.forget,
    Forgotten: _forgotten,
}
