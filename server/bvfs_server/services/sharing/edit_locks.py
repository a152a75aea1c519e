"""`bvfs lock`: taking, listing and ending locks, and keeping each on its file."""

import errno
import time
from typing import NamedTuple
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.model.errors import PlainError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Operation, Place, Rename, Unlink, places_in, succession_in
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.edit_locks import EditLock, FileLocked, OthersLocks
from bvfs.namespace.history.chains import is_backup_name
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import CHANGES_CHANNEL, Write, head_of
from bvfs_server.errors import Forbidden, NotFound, require_at_most
from bvfs_server.services.accounts import audit, grants
from bvfs_server.services.accounts.callers import Caller, Grant, Permission, Role
from bvfs_server.services.sharing.access import Ref, Right, TreePlace, locate, may

MOST_LOCKS = 1000  # They travel with every pull.
_ALL = """SELECT l.parent, l.name, a.email, l.account, l.created, l.share, m.role FROM edit_lock l
    JOIN account a ON a.id = l.account JOIN membership m ON m.account = l.account
    ORDER BY l.parent, l.name"""
_DROP = "DELETE FROM edit_lock WHERE parent = ? AND name = ?"


class HeldLock(NamedTuple):
    parent: NodeId
    name: bytes
    user: str
    account: UUID
    created: int

    @property
    def place(self) -> Place:
        return self.parent, self.name

    @property
    def plain(self) -> EditLock:
        return EditLock(self.parent, self.name, self.user)


class ListedLock(NamedTuple):
    path: bytes
    node: NodeId | None  # None while no file has the name.
    user: str
    created: int


def _read(session: DbSession) -> tuple[list[HeldLock], list[HeldLock]]:
    """Those in force, and those of guests who may no longer edit the file by the same grant."""
    rows, held = Rows(session), dict[UUID, tuple[Grant, ...]]()
    valid: list[HeldLock] = []
    void: list[HeldLock] = []
    for *fields, share, role in session.query(_ALL):
        lock, is_valid = HeldLock(*fields), True
        if role == Role.GUEST:
            if lock.account not in held:
                held[lock.account] = grants.held_by(session, lock.account)
            editing = (each for each in held[lock.account] if each.permission != Permission.VIEW)
            same = [each for each in editing if share in (None, each.share)]
            is_valid = bool(grants.covering(rows, same, _subject(rows, lock.place)))
        (valid if is_valid else void).append(lock)
    return valid, void


def in_force(session: DbSession) -> list[HeldLock]:
    return _read(session)[0]


def _subject(rows: Rows, place: Place) -> NodeId:
    """The node whose rights count."""
    return entry.node if (entry := rows.entry(*place)) else place[0]


def _visible(session: DbSession, caller: Caller | None) -> list[HeldLock]:
    rows, locks = Rows(session), in_force(session)
    if caller is None or not caller.is_guest:
        return locks
    files = {grant.node for grant in caller.grants}
    return [
        lock
        for lock in locks
        if may(rows, caller, Right.VIEW, lock.parent) or _subject(rows, lock.place) in files
    ]


def for_devices(session: DbSession, guest: Caller | None = None) -> tuple[EditLock, ...]:
    return tuple(each.plain for each in _visible(session, guest))


def require_unlocked(session: DbSession, caller: Caller, ref: Ref) -> None:
    """Before a long upload. The write that ends it decides."""
    rows = Rows(session)
    others = (lock.plain for lock in _visible(session, caller) if lock.account != caller.account)
    if node := locate(rows, caller, Right.EDIT, ref).node:
        OthersLocks(rows, others).check_write(node.id)


def every(pool: Pool, caller: Caller, ref: Ref | None) -> list[ListedLock]:
    """At or under a path."""
    with pool.session(caller.tenant, steady=True) as session:
        rows = Rows(session)
        top = locate(rows, caller, Right.VIEW, ref).path if ref else b"/"
        listed = (_listed(rows, lock) for lock in _visible(session, caller))
        return sorted(each for each in listed if paths.below(top, each.path) is not None)


def _listed(rows: Rows, lock: HeldLock) -> ListedLock:
    path = paths.join(paths.path_of(rows, lock.parent) or b"/", lock.name)
    entry = rows.entry(*lock.place)
    return ListedLock(path, entry.node if entry else None, lock.user, lock.created)


def _begin(
    session: DbSession, caller: Caller, ref: Ref
) -> tuple[Caller, TreePlace, list[HeldLock], HeldLock | None]:
    """Take the tenant's lock. Gives all that are in force, and the one on this file or name."""
    head_of(session, lock=True)
    rows, caller = Rows(session), grants.caller_of(session, caller.account)
    found = locate(rows, caller, Right.EDIT, ref)
    valid, void = _read(session)
    for lock in void:
        session.query(_DROP, *lock.place)
    if found.node:
        names = {(entry.parent, entry.name) for entry in rows.entries_of(found.node.id)}
    else:
        folder, name = paths.split(found.path)
        names = {(parent.id, name)} if (parent := paths.find(rows, folder)) else set()
    session.notify(CHANGES_CHANNEL)
    return caller, found, valid, next((each for each in valid if each.place in names), None)


def take(pool: Pool, caller: Caller, ref: Ref) -> ListedLock:
    """Taking one's own lock again changes nothing."""
    with pool.session(caller.tenant) as session:
        caller, found, valid, lock = _begin(session, caller, ref)
        rows, node = Rows(session), found.require()
        if not node.is_file:
            cause = f"{shown(found.path)} is not a file"
            raise PlainError(errno.EINVAL, cause, "Lock each file that you will edit")
        if lock and lock.account != caller.account:
            raise _refusal(found, lock)
        if lock is None:
            require_at_most(MOST_LOCKS, len(valid) + 1, "locks")
            folder, name = paths.split(found.path)
            place = paths.require(rows, folder).id, name
            lock = HeldLock(*place, caller.email, caller.account, time.time_ns())
            grant = grants.covering(rows, caller.granted(Permission.EDIT), node.id)
            add = """INSERT INTO edit_lock (parent, name, account, created, share)
                VALUES (?, ?, ?, ?, ?)"""
            session.query(add, *place, lock.account, lock.created, grant and grant.share)
            audit.record(session, caller.email, "lock.take", shown(found.path))
        return _listed(rows, lock)._replace(path=found.path)


def release(
    pool: Pool, caller: Caller, ref: Ref, *, force: bool, since: int | None = None
) -> ListedLock:
    """With `since`, only a lock that was taken at that time is forced."""
    with pool.session(caller.tenant) as session:
        caller, found, _, lock = _begin(session, caller, ref)
        rows = Rows(session)
        if lock is None:
            raise NotFound(f"lock on {shown(found.path)}", hint="See `bvfs locks`")
        is_own = lock.account == caller.account
        if not (is_own or (force and since in (None, lock.created))):
            cause = _refusal(found, lock).cause
            raise Forbidden(
                cause,
                "Ask them to unlock it",
                hint="Ask them to unlock it. An admin or an owner can use --force",
            )
        if not is_own:
            caller.require(Role.ADMIN)
        session.query(_DROP, *lock.place)
        action = "lock.release" if is_own else "lock.force"
        audit.record(session, caller.email, action, f"{shown(found.path)}, of {lock.user}")
        return _listed(rows, lock)._replace(path=found.path)


def _refusal(found: TreePlace, lock: HeldLock) -> FileLocked:
    """By the name that was asked for, since the lock's own may be a hard link out of sight."""
    return FileLocked(lock.plain._replace(name=found.path))


class LocksInWrite:
    """In one write. Only its holder's operations get to move a lock."""

    def __init__(self, tx: Write, caller: Caller) -> None:
        self._tx, (locks, void) = tx, _read(tx.session)
        self._own = {lock.place for lock in locks if lock.account == caller.account}
        self.others = OthersLocks(tx, (lock.plain for lock in locks if lock.place not in self._own))
        self._folders = {lock.parent for lock in locks}
        for lock in void:  # Or it would come back, if its file came back into the share.
            tx.session.query(_DROP, *lock.place)

    def follow(self, op: Operation) -> None:
        """After the operation."""
        if isinstance(op, Unlink) and op.node in self._folders:
            self._tx.session.query("DELETE FROM edit_lock WHERE parent = ?", op.node)
        if not self._own or not (places := places_in(op)):
            return
        if isinstance(op, Rename) and not (op.exchange or is_backup_name(op.new_name, op.name)):
            self._move(*places)
        if succession := succession_in(op):
            old, new = (
                [(entry.parent, entry.name) for entry in self._tx.entries_of(node)]
                for node in succession
            )
            for source in (places if isinstance(op, Unlink) else old) if new else ():
                self._move(source, new[0])

    def _move(self, source: Place, target: Place) -> None:
        if source in self._own and source != target and target not in self.others:
            move = "UPDATE edit_lock SET parent = ?, name = ? WHERE parent = ? AND name = ?"
            self._tx.session.query(_DROP, *target)
            self._tx.session.query(move, *target, *source)
            self._own = self._own - {source} | {target}
            self._folders.add(target[0])
