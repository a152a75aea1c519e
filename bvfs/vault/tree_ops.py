"""Changing the tree one call at a time, as programs do through a mount."""

import errno
from collections.abc import Callable
from stat import S_IFCHR, S_ISREG

from bvfs.catalog.nameless import Nameless
from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.ids import NodeId, new_id
from bvfs.model.limits import NAME_BYTES, VIEW_NAME
from bvfs.model.operations import Link, Make, Operation, Rename, SetAttrs, SetXattr, Unlink
from bvfs.model.records import Content, Node
from bvfs.namespace import groups
from bvfs.namespace.rules import modes, tree_rules
from bvfs.vault.disk_space import CHANGE_BYTES
from bvfs.vault.file_clock import file_time
from bvfs.vault.ledger import Ledger
from bvfs.vault.write.replacements import Replacements
from bvfs.vault.write.saves import Saves, is_sqlite_journal
from bvfs.vault.write.spools import Spools


class TreeOps:
    """`by` and `process` are the caller's.

    A file is sealed before it gains, changes or loses a name. A call that a rebase overtakes
    while it waits does what it would have done just after that rebase.

    A call may call `sure` once it can no longer wait or fail, so that its caller need not wait.
    """

    def __init__(self, ledger: Ledger, spools: Spools, saves: Saves) -> None:
        self._ledger, self._spools, self._turn = ledger, spools, saves.turn
        self._rows, self._open, self._saves = ledger.rows, spools.open_files, saves
        self._replacements = Replacements(ledger.rows)

    def find(self, parent: NodeId, name: bytes) -> Node | None:
        if len(name) > NAME_BYTES:
            raise Refused(errno.ENAMETOOLONG, name)
        entry = self._rows.entry(parent, name)
        return None if entry is None or name == VIEW_NAME else self._rows.node(entry.node)

    def _require(self, parent: NodeId, name: bytes) -> Node:
        node = self.find(parent, name)
        if node is None:
            raise Refused(errno.ENOENT, name)
        return node

    async def make(
        self,
        parent: NodeId,
        name: bytes,
        mode: int,
        by: Activity,
        uid: int,
        gid: int,
        umask: int = 0,
        rdev: int = 0,
        target: bytes | None = None,
        process: int = 0,
    ) -> Node:
        asked = self._replacements.now()
        parent = await self._turn_of(parent)
        self._ledger.admit()
        mode, gid, xattrs = modes.inherit(self._rows, self._rows.node(parent), mode, umask, gid)
        now = file_time()  # In the id, it is the birth time.
        make = Make(now, new_id(now), parent, name, mode, uid, gid, rdev, target, xattrs)
        if is_file := S_ISREG(mode):
            make = self._replacements.make(make, process, asked)
        self._apply(make, by, process, is_file)
        return self._rows.node(make.node)

    async def make_nameless(
        self, parent: NodeId, mode: int, uid: int, gid: int, umask: int
    ) -> Node:
        """A file that only memory knows, until `link` names it. The caller opens it at once."""
        parent = await self._turn_of(parent)
        self._ledger.admit()
        mode, gid, xattrs = modes.inherit(self._rows, self._rows.node(parent), mode, umask, gid)
        self._ledger.run(Transaction.set_inode_aside)
        inode, times = self._rows.last_inode, (file_time(),) * 3
        made = new_id(times[0])
        node = Node(made, 0, inode, mode, uid, gid, 0, *times, 0, 0, 0, len(xattrs), 0, None)
        self._rows.nameless[node.id] = Nameless(node, dict(xattrs))
        return node

    async def _name(
        self, file: Nameless, parent: NodeId, name: bytes, by: Activity, process: int
    ) -> None:
        """One operation makes the name and the content, so nobody ever sees the file empty."""
        asked, moves = self._replacements.now(), self._open.moves

        def make(content: Content) -> None:
            self._ledger.admit()
            node = self._open.spools[file.file.id].over(file.file)
            op = Make(
                file_time(), node.id, moves.follow(parent), name, node.mode, node.uid, node.gid
            )
            op = op._replace(atime=node.atime, mtime=node.mtime, content=content)
            op = op._replace(xattrs=tuple(file.attributes.items()))
            op = self._replacements.make(op, process, asked, prepared=True)
            self._require_unlocked(op)
            self._ledger.run(_make_as, node.inode, op, by)
            del self._rows.nameless[node.id]
            self._replacements.note(op, process)

        await self._turn()
        await self._spools.seal_as(file.file.id, make)

    async def link(
        self, node: NodeId, parent: NodeId, name: bytes, by: Activity, process: int = 0
    ) -> None:
        if nameless := self._rows.nameless.get(node):
            return await self._name(nameless, parent, name, by, process)
        asked, moves = self._replacements.now(), self._open.moves
        await self._seal_first(node)
        if moves.later:
            return await self.link(moves.follow(node), moves.follow(parent), name, by, process)
        self._ledger.admit()
        link = self._replacements.link(Link(file_time(), node, parent, name), process, asked)
        self._apply(link, by, process, self._rows.node(node).is_file)

    async def remove(
        self,
        parent: NodeId,
        name: bytes,
        by: Activity,
        process: int = 0,
        *,
        folder: bool,
        sure: Callable[[], None] | None = None,
    ) -> Node:
        node = self._require(parent, name)
        if node.is_folder != folder:
            raise Refused(errno.ENOTDIR if folder else errno.EISDIR, name)
        asked, moves = self._replacements.now(), self._open.moves
        await self._seal_last(node, parent, name)
        if moves.later:
            return await self.remove(moves.follow(parent), name, by, process, folder=folder)
        self._ledger.admit(0)
        unlink = Unlink(file_time(), node.id, parent, name, process)
        unlink = self._replacements.unlink(unlink, asked)
        if sure and not (folder or self._ledger.locks) and self._is_sure(unlink):
            sure()
        self._apply(unlink, by, process, node.is_file)
        self._disown(node.id)
        return node

    def _is_sure(self, op: Unlink) -> bool:
        """A command may have taken the name while this call waited."""
        entry = self._rows.entry(op.parent, op.name)
        if entry is None or entry.node != op.node or op.node in self._spools.by_node:
            return False
        return self._rows.needs_only_memory(op.node) and self._rows.needs_only_memory(op.parent)

    async def rename(
        self,
        parent: NodeId,
        name: bytes,
        new_parent: NodeId,
        new_name: bytes,
        by: Activity,
        process: int = 0,
        *,
        replace: bool = True,
        exchange: bool = False,
        whiteout: tuple[int, int] | None = None,
    ) -> Node | None:
        """Returns the node that it replaced. `whiteout` is the owner of one to leave behind."""
        asked, moves = self._replacements.now(), self._open.moves
        node, other = self._require(parent, name), self.find(new_parent, new_name)
        if other is None and exchange:
            raise Refused(errno.ENOENT, new_name)
        if other is not None:
            if not replace:
                raise Refused(errno.EEXIST, new_name)
            await self._seal_first(other.id)
        await self._seal_first(node.id)
        if moves.later:
            again = moves.follow(parent), name, moves.follow(new_parent), new_name, by, process
            return await self.rename(*again, replace=replace, exchange=exchange, whiteout=whiteout)
        self._ledger.admit()
        places, other_id = (parent, name, new_parent, new_name), other.id if other else None
        rename = Rename(file_time(), node.id, *places, other_id, exchange)
        rename = self._replacements.rename(rename, process, asked)
        if whiteout and other_id != node.id:
            uid, gid = whiteout
            mode, gid, xattrs = modes.inherit(self._rows, self._rows.node(parent), S_IFCHR, 0, gid)
            left = Make(rename.time, new_id(), parent, name, mode, uid, gid, xattrs=xattrs)
            self._require_unlocked(rename)
            self._ledger.run(_apply_together, (rename, left), by)
        else:
            self._apply(rename, by, process, node.is_file)
        if other_id:
            self._disown(other_id)
        return None if exchange else other

    async def set_attrs(
        self, change: SetAttrs, by: Activity, sure: Callable[[Node], None] | None = None
    ) -> None:
        """`sure` gets the node as it will be."""
        if (node := await self._turn_of(change.node)) != change.node:
            change = change._replace(node=node)
        self._ledger.admit()
        if sure and self._rows.needs_only_memory(node):
            self._forget_mtime(change)
            sure(tree_rules.with_attrs(self._rows.node(node), change))
            self._ledger.apply(change, by)
        else:
            self._change(change, by)
            self._forget_mtime(change)

    def _forget_mtime(self, change: SetAttrs) -> None:
        if change.mtime is not None:
            self._spools.mtime_was_set(change.node)

    async def set_xattr(self, node: NodeId, name: bytes, value: bytes | None, by: Activity) -> None:
        node = await self._turn_of(node)
        self._ledger.admit(CHANGE_BYTES + 4 * len(value or b""))
        self._change(SetXattr(file_time(), node, name, value), by)

    def _change(self, op: SetAttrs | SetXattr, by: Activity) -> None:
        if nameless := self._rows.nameless.get(op.node):
            tree_rules.apply_to_nameless(nameless, op)
        else:
            self._ledger.apply(op, by)

    def _apply(
        self, op: Make | Link | Unlink | Rename, by: Activity, process: int, is_file: bool
    ) -> None:
        self._require_unlocked(op)
        self._ledger.apply(op, by)
        if is_file:
            self._replacements.note(op, process)

    def _require_unlocked(self, op: Operation) -> None:
        if self._ledger.locks:
            self._ledger.locks.check(op)

    async def _turn_of(self, node: NodeId) -> NodeId:
        """Returns the node that stands for this one by then."""
        moves = self._open.moves
        await self._turn()
        return moves.follow(node)

    async def _seal_first(self, node: NodeId) -> None:
        await self._turn()
        if node in self._spools.by_node:
            await self._spools.seal(node)
            await self._turn()

    async def _seal_database(self, parent: NodeId, name: bytes) -> None:
        """Before a log goes. Without it, the database's last version may be half of a state."""
        database, *logs = (self._rows.entry(parent, name + end) for end in (b"", *groups.LOGS))
        if database and database.node in self._spools.by_node:
            await self._turn()
            await self._spools.seal_together([each.node for each in (database, *logs) if each])

    async def _seal_last(self, node: Node, parent: NodeId, name: bytes) -> None:
        """Keep a file's last bytes for the trash, unless they would stand in the way."""
        spool = self._spools.by_node.get(node.id)
        if spool and node.links == 1 and is_sqlite_journal(spool):
            return await self._turn()
        try:
            if spool and await self._saves.seal_in_place_of(spool):
                return
            if name.endswith(groups.LOGS) and (node.size or (spool and spool.size)):
                await self._seal_database(parent, groups.database_name(name) or b"")
            await self._seal_first(node.id)
        except (OSError, BvfsError) as error:
            if error.errno != errno.ENOSPC:
                raise
            await self._turn()

    def _disown(self, node: NodeId) -> None:
        """What is written to a file with no name need not survive a crash."""
        if (spool := self._spools.by_node.get(node)) and not self._rows.node(node).links:
            self._spools.drop_row(spool)


def _apply_together(tx: Transaction, operations: tuple[Operation, ...], by: Activity) -> None:
    for operation in operations:
        tree_rules.apply(tx, operation, by)


def _make_as(tx: Transaction, inode: int, make: Make, by: Activity) -> None:
    with tx.numbering(inode):
        tree_rules.apply(tx, make, by)
