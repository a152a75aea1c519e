"""Keeping changes out of a group that another device holds, and from under a lease that has passed.

All of it runs under the tree's lock, which a grant takes too.
"""

import errno
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Make, Operation, Place, Rename, Save, places_in
from bvfs.model.text import shown
from bvfs.namespace import git, groups, paths
from bvfs.namespace.conflicts.intents import Intent
from bvfs.protocol import wire
from bvfs.protocol.leases import Holder
from bvfs_server.db import leases
from bvfs_server.db.connections import DbSession
from bvfs_server.db.leases import Lease
from bvfs_server.db.writing import Write
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.sharing.access import Ref, Right, authorise, locate


def authorise_at(rows: Rows, caller: Caller, right: Right, path: bytes) -> None:
    """Whether or not anything is there. Only a guest's rights depend on the path."""
    if caller.is_guest:
        locate(rows, caller, right, Ref(path=path))
    else:
        authorise(rows, caller, right, ROOT)


def may_at(rows: Rows, caller: Caller, right: Right, path: bytes) -> bool:
    try:
        authorise_at(rows, caller, right, path)
    except BvfsError:
        return False
    return True


def holder_of(session: DbSession, caller: Caller, lease: Lease) -> Holder:
    sql = "SELECT d.name, email FROM device d JOIN account a ON a.id = d.account WHERE d.id = ?"
    row = None if caller.is_guest else session.one(sql, lease.device)
    return Holder(*row) if row else Holder("", "")


class Leased(PlainError):
    def __init__(self, tx: Write, caller: Caller, path: bytes, held: list[Lease]) -> None:
        name, user = holder_of(tx.session, caller, held[0])
        where = f"{name} ({user})" if name else "another device"
        cause = f"{shown(path)} is in use on {where}"
        super().__init__(errno.EBUSY, cause, "Try again once the program there has finished")
        self.held = held


class HeldGroups:
    """The groups on which other devices than the writing one have leases."""

    def __init__(self, tx: Write) -> None:
        self._tx = tx
        self._folders: dict[NodeId, bytes | None] = {}

    @cached_property
    def _leases(self) -> dict[bytes, list[Lease]]:
        found = defaultdict(list)
        for each in leases.on_groups(self._tx.session, but_of=self._tx.device):
            found[each.path].append(each)
        return found

    def require_free(self, caller: Caller, op: Operation) -> None:
        """For a change that comes from no device, and so can be refused with nothing lost."""
        if found := self.changed_by(op):
            raise Leased(self._tx, caller, *found)

    def changed_by(
        self, op: Operation, saved_at: Place | None = None
    ) -> tuple[bytes, list[Lease]] | None:
        """A path that it changes in such a group, and the leases. Lapsed ones pass here.

        Give it operations in their order. They need not have been applied.
        """
        if not ((isinstance(op, Save) or places_in(op)) and self._leases):
            return None
        for path in self._paths(op, saved_at):
            for group in _groups_of(path):
                held = self._leases.get(group, [])
                if not leases.pass_on(self._tx.session, held):
                    return path, held
                held.clear()
        return None

    def _paths(self, op: Operation, saved_at: Place | None) -> list[bytes]:
        places = [*places_in(op), *filter(None, [saved_at])]
        if isinstance(op, Save):
            places += ((entry.parent, entry.name) for entry in self._tx.entries_of(op.node))
        found = [paths.join(at, name) for node, name in places if (at := self._folder(node))]
        if isinstance(op, Make) and found:
            self._folders[op.node] = found[0]
        return found

    def _folder(self, node: NodeId) -> bytes | None:
        if node not in self._folders:
            self._folders[node] = paths.path_of(self._tx, node)
        return self._folders[node]


def _groups_of(path: bytes) -> Iterator[bytes]:
    """Where the leases would be. Only their devices know which files are databases."""
    yield path
    if database := groups.database_name(path):
        yield database
    if (repository := git.split(path)) and repository[1]:
        yield repository[0]


class PushFence:
    """Which operations of a push lose, whatever their device saw. Make it before any is applied."""

    def __init__(self, tx: Write, caller: Caller, push: wire.Push, intents: list[Intent]) -> None:
        own = leases.of(tx.session, push.device) if push.leases else []
        good = {each.token for each in own if each.is_granted and each.is_exclusive}
        passed = {each for token, ids in push.leases if token not in good for each in ids}
        held = HeldGroups(tx)

        def is_held(intent: Intent) -> bool:
            """A guest's attempt outside their shares is refused, and must not show a lease."""
            found = held.changed_by(intent.operation, intent.place)
            return found is not None and may_at(tx, caller, Right.VIEW, found[0])

        self._fenced = {
            id(intent)
            for sent, intent in zip(push.operations, intents, strict=True)
            if is_held(intent) or sent.id in passed
        }

    def is_fenced(self, intent: Intent) -> bool:
        return id(intent) in self._fenced


def follow_rename(tx: Write, op: Rename) -> None:
    """The leases below a folder go where it has gone, and end those that were taken there."""
    old, new = places_in(op)
    moves = [(op.node, old, new), *([(op.other, new, old)] if op.exchange and op.other else [])]
    moved = []
    for node, start, to in moves:
        if tx.node(node).is_folder:
            top = _path(tx, start)
            for each in leases.below(tx.session, top):
                moved.append(each._replace(path=_path(tx, to) + each.path.removeprefix(top)))
    leases.move(tx.session, moved)


def _path(tx: Write, place: Place) -> bytes:
    return paths.join(paths.path_of(tx, place[0]) or b"", place[1])
