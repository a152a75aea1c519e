"""The gate between a caller's operations and the rules, which trust a kernel to have looked."""

import stat
import time
from collections.abc import Iterable

from bvfs.catalog.tables import forks, snapshots
from bvfs.model import activities, limits
from bvfs.model.clock import SLACK
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.operations import (
    DropSnapshot,
    Erase,
    Forget,
    Fork,
    Make,
    Merged,
    Operation,
    Place,
    Purge,
    Rename,
    Save,
    SetXattr,
    Twins,
    Unlink,
    content_in,
    nodes_expected,
    places_in,
    succession_in,
    without_succession,
)
from bvfs.namespace import paths
from bvfs.namespace.rules import tree_rules
from bvfs_server.db.writing import Write
from bvfs_server.errors import Invalid, Misuse, NotFound
from bvfs_server.services.accounts import audit
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.accounts.grants import ShareNodes
from bvfs_server.services.admission import fencing
from bvfs_server.services.admission.contents import ContentVerifier
from bvfs_server.services.sharing.access import Editable, Right, authorise
from bvfs_server.services.sharing.edit_locks import LocksInWrite

_KINDS = {
    *(stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK),
    *(stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK),
}


def preload(
    tx: Write, contents: ContentVerifier, operations: list[Operation], places: Iterable[Place] = ()
) -> None:
    """Fetch together what applying these would ask for one by one."""
    names = {*places, *(place for op in operations for place in places_in(op))}
    tx.preload({node for op in operations for node in (op.node, *nodes_expected(op))}, names)
    contents.preload(filter(None, map(content_in, operations)))


class OperationGate:
    def __init__(self, tx: Write, caller: Caller, contents: ContentVerifier | None = None) -> None:
        self._tx, self._caller, self._contents = tx, caller, contents or ContentVerifier(tx)
        self.editable = Editable(tx, caller)
        self._shares, self.locks = ShareNodes(tx), LocksInWrite(tx, caller)
        self._held = fencing.HeldGroups(tx)
        self.by = caller.activity or activities.begin(caller.email, "bvfs-server")
        self.made: int | None = None  # When the next operation was made, by the server's clock.

    def apply(self, op: Operation, *, audited: bool = True) -> None:
        """Authorise, verify and apply. After a refusal the transaction can go on, unless `torn`."""
        tx = self._tx
        self._authorise(op)
        if not tx.device:  # A push is fenced instead.
            self._held.require_free(self._caller, op)
        self.locks.others.check(op)
        self._verify(op)
        succession = succession_in(op)
        if succession and not self._may_claim(
            succession.new if isinstance(op, Unlink) else succession.old
        ):
            op, succession = without_succession(op), None
        if isinstance(op, Make | Save) and op.source and self._caller.is_guest:
            op = op._replace(source=None)  # It would tell them what a file that is not shared held.
        now = time.time_ns()
        if op.time > now + SLACK:  # Files get their times from it too.
            op = op._replace(time=now)
        if isinstance(op, Erase):
            _hold_for_devices(tx, op)
        ends_run = isinstance(op, DropSnapshot) and _is_own_hold(tx, op.name)
        writes = tx.writes
        try:
            tree_rules.apply(tx, op, self.by, self.made)
        except BvfsError:
            tx.torn = tx.torn or tx.writes != writes
            raise
        self.locks.follow(op)
        if succession:
            self._shares.pass_on(succession)
        if isinstance(op, Make):
            self.editable.known.add(op.node)
        elif isinstance(op, Rename):
            fencing.follow_rename(tx, op)
        elif audited and isinstance(op, Erase | Purge):
            audit.record(tx.session, self._caller.email, *_erasure(op, tx.head()))
        elif isinstance(op, DropSnapshot) and not ends_run:
            audit.record(tx.session, self._caller.email, "snapshot.delete", op.name)

    def _may_claim(self, node: NodeId) -> bool:
        """A guest's save can move a share only between files that they may edit."""
        return not self._caller.is_guest or node in self.editable

    def _authorise(self, op: Operation) -> None:
        right = Right.ERASE if isinstance(op, Erase | Purge) else Right.EDIT
        for node in nodes_expected(op):
            if not (self._caller.is_guest and right is Right.EDIT and node in self.editable):
                authorise(self._tx, self._caller, right, node)
            if self._tx.find_node(node) is None:
                raise NotFound("such file or folder", detail=f"There is no node {node[:16].hex()}")

    def _verify(self, op: Operation) -> None:
        if isinstance(op, Forget):
            raise Invalid("Only the server decides what it forgets")
        if isinstance(op, Make):
            _verify_new_node(op)
            if self._tx.find_node(op.node):
                raise Misuse("The new node's id is taken")
        elif isinstance(op, SetXattr):
            _verify_xattr_name(op.name)
        elif isinstance(op, Fork):
            paths.check_name(op.branch.encode(errors="replace"))
            if not (self._tx.node(op.node).is_folder and self._tx.node(op.origin).is_folder):
                raise Invalid("A fork and its origin are folders")
        elif isinstance(op, Merged) and op.updated_from:
            if not self._tx.node(op.updated_from).is_folder:
                raise Invalid("A fork and its origin are folders")
        elif isinstance(op, Twins) and forks.find(self._tx, op.node) is None:
            raise Invalid("Only a fork has twins")
        elif isinstance(op, Erase):
            for node, number in op.versions:
                if not 0 < number <= self._tx.node(node).version:
                    raise NotFound(
                        "such version", detail=f"There is no version {number} of node {node.hex()}"
                    )
        if content := content_in(op):
            self._contents.admit(content)


def _is_own_hold(tx: Write, name: str) -> bool:
    """Every `bvfs exec` takes and deletes one, which would bury the rest of the audit log."""
    found = snapshots.find(tx, name) if activities.held_by(name) is not None else None
    return found is not None and tx.change(found.seq).device == tx.device


def _erasure(op: Erase | Purge, seq: int) -> tuple[str, str]:
    """With no names, since the log can never forget one."""
    if isinstance(op, Purge):
        return "erase.trash", f"deleted files: {len(op.nodes)}, at @{seq}"
    return "erase.versions", f"versions: {len(op.versions)}, at @{seq}"


def _hold_for_devices(tx: Write, op: Erase) -> None:
    """A device that has not heard of this may have edits that build on these versions."""
    sql = """INSERT INTO erased (seq, manifest, replaced) SELECT ?, manifest, coalesce(
            (SELECT seq FROM version WHERE node = v.node AND number = v.number + 1),
            (SELECT max(since) FROM node WHERE id = v.node)
        ) FROM version v WHERE node = ? AND number = ? AND manifest IS NOT NULL"""
    tx.flush()
    tx.write_many(sql, [(tx.seq, *version) for version in op.versions])


def _verify_new_node(op: Make) -> None:
    kind, names = stat.S_IFMT(op.mode), [name for name, _ in op.xattrs]
    if kind not in _KINDS or (op.content is not None and kind != stat.S_IFREG):
        raise Misuse("The new node is of no known kind, or of one that has no content")
    if (kind == stat.S_IFLNK) != (op.target is not None) or b"\0" in (op.target or b""):
        raise Invalid("A symbolic link, and only that, has a target, with no NUL in it")
    if op.target == b"":
        raise Invalid("A symbolic link's target cannot be empty")
    if len(set(names)) < len(names) or sum(map(len, names)) + len(names) > limits.XATTR_LIST_BYTES:
        raise Misuse("The new node has an extended attribute twice, or too many")
    for name in names:
        _verify_xattr_name(name)


def _verify_xattr_name(name: bytes) -> None:
    if b"\0" in name:
        raise Invalid("An extended attribute's name cannot have a NUL in it")
