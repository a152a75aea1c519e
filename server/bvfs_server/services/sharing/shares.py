"""Making, listing and revoking shares: grants to a user, and links for whoever holds them."""

import errno
import time
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.catalog import past, scans
from bvfs.catalog.rows import Rows
from bvfs.model.errors import PlainError
from bvfs.model.expiry import NEVER
from bvfs.model.ids import NodeId
from bvfs.model.text import is_printable, shown
from bvfs.model.units import DAY
from bvfs.namespace import paths
from bvfs.namespace.history import chains
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Invalid, NotFound, require_at_most
from bvfs_server.services.accounts import audit, credentials, grants, users
from bvfs_server.services.accounts.callers import Caller, Permission, Role
from bvfs_server.services.accounts.grants import IN_FORCE
from bvfs_server.services.accounts.memberships import Member
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import access
from bvfs_server.services.sharing.access import Ref, Right

LINK_LIFETIME = 7 * DAY
SHARES = 10_000  # In force, in one tenant.
_NAME_LENGTH = 100
_ENDING = 6

# A guest who has become a member keeps their grants, which then limit nothing.
_SHARES = f"""SELECT s.id, CASE WHEN m.role <> 'guest' THEN 'manage' ELSE permission END,
    grantee.email, creator.email, s.created, expires,
    s.password_hash IS NOT NULL, downloads, max_downloads, name, ending
    FROM share s JOIN account creator ON creator.id = s.creator
    LEFT JOIN membership m ON m.account = s.grantee
    LEFT JOIN account grantee ON grantee.id = s.grantee WHERE {IN_FORCE}"""
_ADD = """INSERT INTO share (id, node, permission, creator, created, seq, parent, expires,
    grantee, hash, password_hash, max_downloads, name, ending, aside, settled)
    VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, TRUE)"""


class ShareTerms(NamedTuple):
    user: str | None = None  # None for a link.
    permission: Permission = Permission.VIEW
    lifetime: int | None = None  # None for the usual one. It may be `NEVER`.
    password: str | None = None
    max_downloads: int | None = None
    name: str = ""

    def check(self) -> None:
        if self.user is None and self.permission is not Permission.VIEW:
            raise Invalid("A link can only be for viewing", "Share with a user to let them edit")
        if self.user is not None and (self.password, self.max_downloads) != (None, None):
            raise Invalid("Only a link has a password or a download limit")
        if self.name and self.user is not None:
            raise Invalid("Only a link has a name")
        if not is_printable(self.name) or len(self.name) > _NAME_LENGTH:
            raise Invalid(f"A link's name is up to {_NAME_LENGTH} printable characters")
        if self.lifetime == 0 or (self.max_downloads is not None and self.max_downloads < 1):
            raise Invalid("A share's lifetime and download limit are more than 0")
        if self.password is not None and not 0 < len(self.password) <= credentials.LONGEST_PASSWORD:
            raise Invalid(f"A link's password has 1 to {credentials.LONGEST_PASSWORD} characters")


class Share(NamedTuple):
    id: UUID
    node: NodeId
    path: bytes | None  # None while it is deleted.
    permission: Permission
    user: str | None  # None for a link.
    creator: str
    created: int
    expires: int | None
    has_password: bool
    downloads: int
    max_downloads: int | None
    name: str
    ending: str | None  # Of a link's secret.
    stopped: str | None  # Why it shows nothing for now.
    last_path: bytes | None  # Where it was, while it is deleted. The past is not for guests.
    last_name: bytes | None  # The same, also for a guest who could see it until then.
    is_folder: bool
    is_above: bool = False  # It is of a folder that holds what was asked about.


def add(server: Server, caller: Caller, ref: Ref, terms: ShareTerms) -> tuple[Share, str | None]:
    """The share, and a link's secret, which cannot be had again.

    A grant that the user already has on the node gets the new terms.
    """
    terms.check()
    share, now = uuid4(), time.time_ns()
    secret = credentials.new_secret("link", caller.tenant) if terms.user is None else None
    password_hash = terms.password and credentials.hash_password(terms.password)
    lifetime = terms.lifetime or (LINK_LIFETIME if secret else NEVER)
    with server.pool.session(caller.tenant) as session:
        seq = head_of(session, lock=True).seq  # No revocation can miss a share made meanwhile.
        caller, rows = grants.caller_of(session, caller.account), Rows(session)
        place = _sharable(rows, caller, ref)
        node = place.require()
        grantee = None if terms.user is None else _guest(session, terms.user)
        parent, expires = None, now + lifetime if now + lifetime < NEVER else None
        if above := grants.covering(rows, caller.granted(Permission.MANAGE), node.id):
            parent = above.share
            sql = "SELECT least(expires, ?::bigint) FROM share WHERE id = ?"
            ((expires,),) = session.query(sql, expires, parent)
        held = _held_on(session, grantee.id, node.id, parent) if grantee else []
        if held:
            share = held[0]
            _change(session, caller, held, terms.permission, parent, expires)
        else:
            count = session.query(f"SELECT count(*) + 1 FROM share WHERE {IN_FORCE}", now)[0][0]
            require_at_most(SHARES, count, "shares")
            session.query(
                _ADD,
                *(share, node.id, terms.permission.value, caller.account, now, seq, parent),
                *(expires, grantee and grantee.id, secret and credentials.hash_secret(secret)),
                *(password_hash, terms.max_downloads, terms.name, secret and secret[-_ENDING:]),
                (way := chains.node_aside(rows, node.id)) and way.value,
            )
        if grantee:
            _require_no_more(session, caller, grantee, node.id, terms.permission)
        whom = f"{grantee.email} may {terms.permission}" if grantee else "a link to"
        action = "share.change" if held else "share.add"
        audit.record(session, caller.email, action, f"{share}: {whom} {shown(place.path)}")
        made = _found(session, caller, "AND s.id = ?", share, now=now)[0]
    if held:
        backups.store_revocation(server, caller.tenant)
    return made, secret


def require_possible(pool: Pool, caller: Caller, ref: Ref, terms: ShareTerms) -> None:
    """What `add` refuses whoever the share is for."""
    terms.check()
    with pool.reading(caller.tenant) as rows:
        _sharable(rows, caller, ref)


def _sharable(rows: Rows, caller: Caller, ref: Ref) -> access.TreePlace:
    place = access.locate(rows, caller, Right.MANAGE, ref)
    if not ((node := place.require()).is_file or node.is_folder):
        raise Invalid(f"{shown(place.path)} is neither a file nor a folder")
    return place


def _guest(session: DbSession, email: str) -> Member:
    user = users.member(session, email)
    if user.role != Role.GUEST:
        cause = f"{user.email} has the role {user.role}, and so may already edit the whole tree"
        raise Invalid(
            cause,
            "A share limits only a guest",
            hint="A share limits only a guest. See `bvfs user role`",
        )
    return user


def _held_on(session: DbSession, account: UUID, node: NodeId, parent: UUID | None) -> list[UUID]:
    """The grants to change. A guest changes only those that were made under their own."""
    here = [grant.share for grant in grants.held_by(session, account) if grant.node == node]
    sql = """SELECT id FROM share WHERE id = ANY(?1::uuid[]) AND (?2::uuid IS NULL OR parent = ?2)
        ORDER BY created"""
    return [share for (share,) in session.query(sql, here, parent)]


def _change(
    session: DbSession,
    caller: Caller,
    held: list[UUID],
    permission: Permission,
    parent: UUID | None,
    expires: int | None,
) -> None:
    """What was shared under these grants outlasts neither them nor their `manage`."""
    change = """UPDATE share SET permission = ?, creator = ?, parent = ?, expires = ?
        WHERE id = ANY(?)"""
    session.query(change, permission.value, caller.account, parent, expires, held)
    if permission is not Permission.MANAGE:
        grants.revoke(session, caller.email, "parent = ANY(?)", held)
    shorten = """WITH RECURSIVE below (id) AS (
            SELECT id FROM share WHERE parent = ANY(?)
            UNION SELECT s.id FROM share s JOIN below ON s.parent = below.id)
        UPDATE share SET expires = least(expires, ?::bigint) WHERE id IN (SELECT id FROM below)"""
    session.query(shorten, held, expires)


def _require_no_more(
    session: DbSession, caller: Caller, guest: Member, node: NodeId, permission: Permission
) -> None:
    """Or the answer would tell of a limit that another grant lifts."""
    rows, more = Rows(session), list(Permission)[list(Permission).index(permission) + 1 :]
    held = [grant for grant in grants.held_by(session, guest.id) if grant.permission in more]
    if other := grants.covering(rows, held, node):
        is_told = access.may(rows, caller, Right.MANAGE, other.node)
        path = access.visible_path(rows, caller, other.node) if is_told else None
        source = f"the share of {shown(path)}" if path else "another share"
        cause = f"{guest.email} may already {other.permission} this, through {source}"
        raise PlainError(errno.EEXIST, cause, "Lower or revoke that share first")


def every(
    pool: Pool, caller: Caller, ref: Ref | None = None, *, above: bool = False
) -> list[Share]:
    """Those in force, oldest first; with a `ref`, those at or below it, or `above` it too.

    A guest sees their own grants, the shares that they made, and those of what they manage.
    """
    with pool.session(caller.tenant) as session:
        rows = Rows(session)
        mine = {grant.share for grant in caller.grants}
        found = [
            share
            for share in _found(session, caller, "ORDER BY s.created")
            if share.id in mine
            or share.creator == caller.email
            or access.may(rows, caller, Right.MANAGE, share.node)
        ]
        if ref is None:
            return found
        top = access.locate(rows, caller, Right.VIEW, ref).require().id
        holders = grants.folders_above(rows, top) - {top} if above else set()
        return [
            share._replace(is_above=share.node in holders)
            for share in found
            if share.node in holders or top in _listed_under(rows, caller, share)
        ]


def _listed_under(rows: Rows, caller: Caller, share: Share) -> set[NodeId]:
    """What is deleted is listed where it last was, and with the file that has taken its name."""
    if share.path is None and caller.is_guest:
        return set()
    last = past.last_entry(rows, share.node) if share.path is None else None
    if last is None:
        return grants.folders_above(rows, share.node)
    namesake = rows.entry(last.parent, last.name)
    then = grants.folders_above(rows, share.node, last.until - 1)
    return then | {namesake.node} if namesake else then


def revoke(server: Server, caller: Caller, share: UUID) -> None:
    """It is safe to repeat, which is how one learns that the store has it."""
    with server.pool.session(caller.tenant) as session:
        head_of(session, lock=True)
        row = session.one("SELECT creator FROM share WHERE id = ?", share)
        node = grants.standing(session, share).node
        is_theirs = row and row[0] == caller.account
        if not (is_theirs or (row and access.may(Rows(session), caller, Right.MANAGE, node))):
            raise NotFound(f"share {share} that you may revoke", hint="See `bvfs share list`")
        grants.revoke(session, caller.email, "id = ?", share)
    backups.store_revocation(server, caller.tenant)


def _found(
    session: DbSession, caller: Caller, rest: str, *bindings: object, now: int = 0
) -> list[Share]:
    rows, found = Rows(session), []
    for share, permission, *fields in session.query(
        f"{_SHARES} {rest}", now or time.time_ns(), *bindings
    ):
        node, stop = grants.standing(session, share)
        is_told = access.may(rows, caller, Right.VIEW, node)
        path = access.visible_path(rows, caller, node) if is_told else None
        was_seen = is_told or any(grant.node == node for grant in caller.grants)
        last = scans.last_path(rows, node) if was_seen and not path else None
        gone = None if caller.is_guest else last, last and paths.split(last)[1]
        is_folder = bool(was_seen and (its := rows.find_node(node)) and its.is_folder)
        state = stop and stop.value, *gone, is_folder, False
        found.append(Share._make((share, node, path, Permission(permission), *fields, *state)))
    return found
