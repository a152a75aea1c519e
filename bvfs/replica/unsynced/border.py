"""Keeping synced and unsynced nodes apart while a rebase applies operations.

An unsynced node is *published* by replacing it with a synced one, so its past stays here. The
rebase lets handles and the inode number follow.
"""

from collections.abc import Callable, Iterable
from itertools import takewhile

from blake3 import blake3

from bvfs.catalog import past
from bvfs.catalog.tables import activities, provisional, unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import Activity
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import (
    Fork,
    Link,
    Make,
    Operation,
    Rename,
    SetAttrs,
    SetLabel,
    Unlink,
    places_in,
)
from bvfs.model.records import Entry, Node
from bvfs.namespace import groups, paths
from bvfs.namespace.conflicts.aliases import conflict_names
from bvfs.namespace.conflicts.intents import Aliases, Intent, content_of
from bvfs.namespace.unsynced import UnsyncedPatterns
from bvfs.replica.unsynced.carrying import Clash
from bvfs.replica.unsynced.sides import Reach, needs, side_of
from bvfs.replica.unsynced.sorter import strays_in


class Border:
    def __init__(
        self,
        tx: Transaction,
        device: str,
        aliases: Aliases,
        apply: Callable[[Operation, Activity], None],
        time: int,
    ) -> None:
        self._tx, self._device, self._aliases, self._plainly = tx, device, aliases, apply
        self._time, self._is_needed = time, unsynced.has_any(tx)
        self._published = Aliases()
        self._revived: list[tuple[NodeId, Activity]] = []  # Only for unsynced changes.
        self._suspects: set[NodeId] = set()

    @property
    def has_published(self) -> bool:
        return bool(self._published.nodes)

    def apply(self, op: Operation, by: Activity, meant: Operation | None) -> None:
        """Apply what the conflict table has made of the pending `meant`, or of a whole group."""
        if not self._is_needed:
            return self._plainly(op, by)
        tx, op = self._tx, self._followed(op)
        if meant is None:
            if isinstance(op, Make) and (self._is_copy_of_index(op) or unsynced.has(tx, op.parent)):
                unsynced.add(tx, {op.node: self._is_copy_of_index(op)})
        elif unsynced.has(tx, self._aliases.node(meant.node)):
            if isinstance(op, Make):
                unsynced.add(tx, {op.node: unsynced.is_index(tx, meant.node)})
            elif isinstance(op, Link) and not unsynced.has(tx, op.node):
                self._revived.append((op.node, by))
        if side_of(tx, op) is Reach.ACROSS:
            op = self._followed(self._taken_apart(op, by))
            if side_of(tx, op) is Reach.ACROSS:  # It names a node that is deleted.
                return
        self._do(op, by)
        if isinstance(op, Make) and unsynced.is_host(tx, op.node):  # Its names were carried.
            unsynced.count_subfolders(tx, [op.node])
            provisional.reload(tx)

    def _is_copy_of_index(self, op: Make) -> bool:
        """A database that loses is copied with its companions, under ids that begin as theirs."""
        return op.name.endswith(groups.INDEX) and unsynced.has_index_like(self._tx, op.node[:9])

    def _do(self, op: Operation, by: Activity) -> None:
        self._plainly(op, by)
        if isinstance(op, Make | Link | Rename) and unsynced.has(self._tx, op.node):
            hosts = {parent for parent, _ in places_in(op) if not unsynced.has(self._tx, parent)}
            unsynced.add_hosts(self._tx, hosts - self._suspects)
            self._suspects |= hosts

    def _followed(self, op: Operation) -> Operation:
        op = self._published.follow(Intent(op)).operation
        if isinstance(op, Fork):
            return op._replace(origin=self._published.node(op.origin))
        return op._replace(name=self._published.node(op.name)) if isinstance(op, SetLabel) else op

    def _taken_apart(self, op: Operation, by: Activity) -> Operation:
        tx = self._tx
        if isinstance(op, Rename) and op.other and not op.exchange:
            if unsynced.has(tx, op.other):
                self._do(Unlink(op.time, op.other, op.new_parent, op.new_name), by)
                op = op._replace(other=None, replaces=None)
            elif unsynced.has(tx, op.node):  # A save. The folder that it comes from can stay.
                aside = op.new_parent, self._passing_name()
                self._do(Rename(op.time, op.node, op.parent, op.name, *aside), by)
                op = op._replace(parent=aside[0], name=aside[1])
        for node in needs(op):
            self._publish(self._published.node(node), by)
        return op

    def _passing_name(self) -> bytes:
        return b".bvfs-" + self._digest(b"").hex().encode()

    def _digest(self, about: bytes) -> bytes:
        # Not random: a step of a catalog must do the same each time that it runs.
        return blake3(about + self._tx.device + b"%d %d" % (self._time, self._tx.seq)).digest(7)

    def _publish(self, node: NodeId, by: Activity) -> None:
        """With the folders above it, but with nothing else that those hold."""
        tx = self._tx
        if not (unsynced.has(tx, node) and tx.node(node).links):
            return
        for entry in tx.entries_of(node):
            above = paths.ancestry(tx, self._published.node(entry.parent))
            for folder in reversed(list(takewhile(lambda each: unsynced.has(tx, each), above))):
                self._replace(tx.node(folder), by)
        self._replace(tx.node(node), by)

    def _replace(self, old: Node, by: Activity) -> None:
        tx, time, new = self._tx, self._time, old.id[:9] + self._digest(old.id)
        first, *others = names = [(entry.parent, entry.name) for entry in tx.entries_of(old.id)]
        make = Make(
            time, new, *first, old.mode, old.uid, old.gid, old.rdev, old.target,
            tuple(tx.xattrs(old).items()), old.atime, old.mtime,
            content_of(tx, old) if old.version else None,
        )  # fmt: skip
        sql = f"SELECT kind, name, value FROM label WHERE node = ? AND until = {LIVE}"
        labels = tx.query(sql, old.id) if tx.has_labels else []
        if old.is_folder:
            aside = first[0], self._passing_name()
            self._do(Rename(time, old.id, *first, *aside), by)
            self._do(make, by)
            for name, child in list(paths.children(tx, old.id)):
                self._do(Rename(time, child.id, old.id, name, new, name), by)
            self._do(Unlink(time, old.id, *aside), by)
            self._do(SetAttrs(time, new, mtime=make.mtime), by)
        else:
            for place in names:
                self._do(Unlink(time, old.id, *place), by)
            self._do(make, by)
            for place in others:
                self._do(Link(time, new, *place), by)
        for label in (SetLabel(time, new, *each) for each in labels):
            if side_of(tx, label) is Reach.SYNCED:
                self._do(label, by)
        self._published.nodes[old.id] = self._aliases.nodes[old.id] = new

    def settle(self, clashes: list[Clash]) -> None:
        for clash in (each for each in clashes if self._is_there(each.entry.parent)):
            self._unite(clash.entry, clash.wanted, activities.at(self._tx, clash.made))

    def _is_there(self, folder: NodeId) -> bool:
        node = self._tx.find_node(folder)
        return bool(node and node.links)

    def _unite(self, own: Entry, wanted: bytes, by: Activity) -> None:
        """Two folders of one name become one, and so do equal files. Others keep both names."""
        tx, time = self._tx, self._time
        todo, emptied = [(own.parent, own.name, own.parent, wanted)], []
        while todo:
            parent, name, into, wanted = todo.pop()
            node, holder = tx.child(parent, name), tx.child(into, wanted)
            if node is None:
                continue
            if holder and holder.is_folder and node.is_folder:
                todo += [
                    (node.id, each, holder.id, each) for each, _ in paths.children(tx, node.id)
                ]
                emptied.append(Unlink(time, node.id, parent, name))
                self._aliases.nodes[node.id] = holder.id
            elif holder and self._are_equal(node, holder):
                self._do(Unlink(time, node.id, parent, name), by)
            elif not holder or into != parent:
                names = conflict_names(wanted, self._device, time, is_file=node.is_file)
                free = (
                    next(each for each in names if not tx.entry(into, each)) if holder else wanted
                )
                self._do(Rename(time, node.id, parent, name, into, free), by)
        for unlink in reversed(emptied):
            self._do(unlink, by)

    def _are_equal(self, one: Node, other: Node) -> bool:
        mine, theirs = content_of(self._tx, one), content_of(self._tx, other)
        if mine and theirs:
            return mine.same_bytes(theirs)
        return one.is_symlink and one.target == other.target

    def clear_deleted(self, hosts: Iterable[NodeId]) -> None:
        """What they still hold goes to the trash, as part of the activity that deleted them."""
        tx = self._tx
        for host in sorted(hosts):
            node = tx.find_node(host)
            if node and not node.links and tx.has_entries(host):
                last = past.last_entry(tx, host)
                self._empty(host, activities.at(tx, last.until if last else tx.head()))

    def _empty(self, folder: NodeId, by: Activity) -> None:
        found, todo = [], [folder]
        while todo:
            parent = todo.pop()
            for name, node in paths.children(self._tx, parent):
                found.append(Unlink(self._time, node.id, parent, name))
                todo += [node.id] if node.is_folder else []
        for unlink in reversed(found):
            self._tx.trim()
            self._do(unlink, by)

    def finish(self, patterns: UnsyncedPatterns, suspects: Iterable[NodeId]) -> None:
        """Publish what no pattern covers. An unsynced change brings back no deleted folder."""
        tx = self._tx
        for folder, by in reversed(self._revived):
            if all(unsynced.has(tx, node.id) for _, node in paths.children(tx, folder)):
                self._empty(folder, by)
                for entry in tx.entries_of(folder):
                    self._do(Unlink(self._time, folder, entry.parent, entry.name), by)
        self._suspects.update(suspects)
        while self._suspects:
            hosts, self._suspects = sorted(self._suspects), set()
            for host in hosts:
                for entry in list(strays_in(tx, patterns, host)):
                    tx.trim()
                    self._publish(entry.node, activities.at(tx, entry.since))
