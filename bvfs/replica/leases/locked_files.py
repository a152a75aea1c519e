"""Open files that programs lock, while other devices change them.

A pull leaves a writer with the bytes that it opened, since a save never replaces bytes that were
not seen. A program that takes a lock reads again, so its files must show the new version. Those
that are known to be locked *follow* each pull. Any other becomes a *stray*, which is a ghost or a
conflict copy, and *rejoins* the file that has its name when a lock is taken.
"""

from collections.abc import Callable
from typing import NamedTuple

from bvfs.catalog.tables import provisional
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import NodeId
from bvfs.model.limits import CONFLICT_MARK
from bvfs.model.operations import Place, Unlink
from bvfs.namespace import groups
from bvfs.replica.leases.coverage import LeaseCoverage
from bvfs.replica.leases.lock_table import Lock
from bvfs.replica.leases.table import LeaseTable
from bvfs.vault.file_clock import file_time
from bvfs.vault.parts import Parts
from bvfs.vault.write.open_files import Handle, OpenFile


class WrittenFile(NamedTuple):
    """A file that is open for writing, as a rebase finds it."""

    file: OpenFile
    node: NodeId
    name: Place
    version: int
    size: int
    follows: bool
    is_in_locked_group: bool
    takes_emptying: bool


class LockedFiles:
    def __init__(self, parts: Parts, table: LeaseTable, coverage: LeaseCoverage) -> None:
        self._parts, self._rows, self._open = parts, parts.ledger.rows, parts.spools.open_files
        self._table, self._coverage, self.note_pull = table, coverage, table.note_pull
        self.names: dict[Handle, Place | None] = {}  # Of each handle that has asked for a lock.
        self.strays: dict[OpenFile, NodeId] = {}  # With the file that each stands for.
        self.looked: set[Handle] = set()  # No file has strayed since the last lock of these.

    def file_of(self, handle: Handle) -> NodeId:
        """What its locks are on."""
        return self.strays.get(handle.file, handle.file.node)

    def before_rebase(self) -> list[WrittenFile]:
        locked, found = {lease.place: lease for lease in self._table.locked()}, []
        for file in self._open.by_node.values():
            if file.writers and (name := self._coverage.name_of(file.node)):
                node = self._rows.node(file.node)
                lease = locked.get(place := self._coverage.of_lock(*name))
                follows = not (lease or file.spool) and self._reads_again(file)
                follows = follows and not self._has_open_log(*name)
                in_group = bool(lease and lease.is_group)
                how = follows, in_group, self._takes_emptying(file, place)
                found.append(WrittenFile(file, node.id, name, node.version, node.size, *how))
        return found

    def _takes_emptying(self, file: OpenFile, place: Place) -> bool:
        """Whoever waits for a lock on another device may have opened its file with `O_TRUNC`."""
        lease = self._table.by_place.get(place)
        return bool(lease and not lease.is_group and not (file.spool and file.spool.needs_base))

    def _has_open_log(self, parent: NodeId, name: bytes) -> bool:
        """Its writer keeps the log that it opened, which fits no other version of the database."""
        logs = (self._rows.entry(parent, name + ending) for ending in groups.LOGS)
        return any(log and log.node in self._open.writers for log in logs)

    def _reads_again(self, file: OpenFile) -> bool:
        if not self.names.keys().isdisjoint(file.handles):
            return True
        updates = all(handle.updates for handle in file.handles if handle.writes)
        return updates and self._coverage.is_database(self._rows.node(file.node))

    def after_rebase(self, before: list[WrittenFile], moved: dict[NodeId, NodeId]) -> None:
        self.strays = {
            file: origin
            for file, old in self.strays.items()
            for origin in [old if self._rows.find_node(old) else moved.get(old)]
            if origin and file.handles and origin != file.node
        }
        for each in before:
            if each.follows or each.takes_emptying:
                node = self._rows.node(each.file.node)
                each.file.timed &= node.version == each.version
                self._doubt_end(each.file, each.size)
                if each.file.spool:
                    each.file.spool.base = self._rows.content(node)
            # A database that has left under its locks is another database.
            if not each.is_in_locked_group and (origin := self._origin(each, moved)):
                self.strays[each.file] = origin
                self.looked.clear()
        self._table.follow(moved)
        self.follow_names()

    def follow_names(self) -> None:
        """A lock on a file that was renamed needs the lease on its new name."""
        self._table.locks.refile(self._under_its_name)
        self._table.note_change()

    def _under_its_name(self, lock: Lock) -> Lock:
        file, old = self.file_of(lock.handle), lock.lease
        name, lease = self._coverage.name_of(file), old
        if name and old and (place := self._coverage.of_lock(*name)) != old.place:
            lease = self._table.of(place)
            lease.is_group |= old.is_group
        elif not name and old and old.is_group:  # Its ghost must not keep others from a database.
            lease = self.names[lock.handle] = None
        return lock._replace(file=file, lease=lease)

    def _origin(self, was: WrittenFile, moved: dict[NodeId, NodeId]) -> NodeId | None:
        """A file that another device has replaced by a rename is left behind, as on any disk."""
        parent, name = was.name
        holder = self._rows.child(moved.get(parent, parent), name)
        if holder is None or not holder.is_file or holder.id == was.file.node:
            return None
        now = self._coverage.name_of(was.file.node)
        if now and self._coverage.is_database(self._rows.node(was.file.node)):
            return None
        lost_name = now and CONFLICT_MARK in now[1] and CONFLICT_MARK not in name
        return holder.id if holder.id == was.node or lost_name else None

    def _doubt_end(self, file: OpenFile, old_size: int) -> None:
        """Nothing makes the kernel ask for a file's size before it appends."""
        if self._rows.node(file.node).size != old_size and any(h.appends for h in file.handles):
            file.stale_ends |= {old_size}

    async def rejoin(self, handle: Handle, has_open: Callable[[int], bool] | None = None) -> None:
        """Give the new version to a handle that locks, and to what else its program has open.

        `has_open` takes an inode number.
        """
        await self._parts.saves.turn()
        locked = {lease.place for lease in self._table.locked()}
        for file, origin in list(self.strays.items()):
            name = self._coverage.name_of(origin)
            if not (file.handles and name) or self._coverage.of_lock(*name) in locked:
                continue
            inode = self._rows.node(file.node).inode
            if (file is handle.file or (has_open and has_open(inode))) and self._holds_nothing(
                file
            ):
                self._move(file, origin, name)
        is_held_up = handle.file in self.strays and self._holds_nothing(handle.file)
        if has_open and not is_held_up:
            self.looked.add(handle)

    def _holds_nothing(self, file: OpenFile) -> bool:
        node, spool = self._rows.node(file.node), file.spool
        if spool:
            return not (spool.size or spool.busy)
        return not (node.links and node.size)

    def _move(self, file: OpenFile, origin: NodeId, name: Place) -> None:
        parts, stray = self._parts, self._rows.node(file.node)
        size, inode, places = 0 if file.spool else stray.size, stray.inode, {name}
        by = next(handle.by for handle in file.handles if handle.writes or not file.writers)
        if file.spool:
            parts.spools.drop(file.spool)
        for entry in self._rows.entries_of(stray.id):
            parts.ledger.apply(Unlink(file_time(), stray.id, entry.parent, entry.name), by)
            places.add((entry.parent, entry.name))
        # Programs compare a descriptor's number with the name's, so whoever is open keeps theirs.
        parts.ledger.run(_pass_inode, stray.id, None if origin in self._open.by_node else origin)
        del self.strays[file]
        moved, handle = {stray.id: origin}, next(iter(file.handles))
        self._open.move(moved)
        parts.kernel.follow(moved)
        if self._rows.node(origin).inode != inode:
            handle.file.other_inodes |= {inode}
        self._doubt_end(handle.file, size)
        parts.kernel.tell_soon(places, {origin, *(parent for parent, _ in places)}, {inode: size})


def _pass_inode(tx: Transaction, stray: NodeId, heir: NodeId | None) -> None:
    inode = tx.node(stray).inode
    provisional.set_inode(tx, stray, tx.next_inode())
    if heir:
        provisional.set_inode(tx, heir, inode)
    provisional.reload(tx)
