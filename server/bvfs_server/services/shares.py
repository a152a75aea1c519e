"""Making, listing and revoking shares: grants to a user, and links for whoever holds them."""

import time
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.text import shown
from bvfs.model.units import DAY, LARGEST
from bvfs_server.db.pool import Pool
from bvfs_server.db.session import Session
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Invalid, NotFound, require_at_most
from bvfs_server.services import access, audit, grants, identity, passwords, tenant_secrets, users
from bvfs_server.services.access import Ref, Right
from bvfs_server.services.callers import Caller, Permission
from bvfs_server.services.grants import IN_FORCE

LINK_LIFETIME = 7 * DAY
SHARES = 10_000  # In force, in one tenant.

_SHARES = f"""SELECT s.id, node, permission, grantee.email, creator.email, s.created, expires,
    s.password_hash IS NOT NULL, downloads, max_downloads
    FROM share s JOIN account creator ON creator.id = s.creator
    LEFT JOIN account grantee ON grantee.id = s.grantee WHERE {IN_FORCE}"""
_ADD = """INSERT INTO share (id, node, permission, creator, created, seq, parent, expires,
    grantee, hash, password_hash, max_downloads) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"""


class Terms(NamedTuple):
    user: str | None = None  # None for a link.
    permission: Permission = Permission.VIEW
    lifetime: int | None = None
    password: str | None = None
    max_downloads: int | None = None

    def check(self) -> None:
        if self.user is None and self.permission is not Permission.VIEW:
            raise Invalid("A link can only be for viewing", "Share with a user to let them edit")
        if self.user is not None and (self.password, self.max_downloads) != (None, None):
            raise Invalid("Only a link has a password or a download limit")
        if self.lifetime == 0 or (self.max_downloads is not None and self.max_downloads < 1):
            raise Invalid("A share's lifetime and download limit are more than 0")
        if self.password is not None and not 0 < len(self.password) <= passwords.LONGEST:
            raise Invalid(f"A link's password has 1 to {passwords.LONGEST} characters")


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


def add(pool: Pool, caller: Caller, ref: Ref, terms: Terms) -> tuple[Share, str | None]:
    """The share, and a link's secret, which cannot be had again."""
    terms.check()
    share, now = uuid4(), time.time_ns()
    secret = tenant_secrets.new("link", caller.tenant) if terms.user is None else None
    password_hash = terms.password and passwords.hashed(terms.password)
    lifetime = terms.lifetime or (LINK_LIFETIME if secret else None)
    with pool.session(caller.tenant) as session:
        seq = head_of(session, lock=True).seq  # No revocation can miss a share made meanwhile.
        caller, rows = identity.caller_of(session, caller.account), Rows(session)
        place = access.locate(rows, caller, Right.MANAGE, ref)
        node = place.require()
        if not (node.is_file or node.is_folder):
            raise Invalid(f"{shown(place.path)} is neither a file nor a folder")
        count = session.query(f"SELECT count(*) + 1 FROM share WHERE {IN_FORCE}", now)[0][0]
        require_at_most(SHARES, count, "shares")
        grantee = None if terms.user is None else users.member(session, terms.user)
        parent, expires = None, lifetime and min(now + lifetime, LARGEST)
        if above := grants.covering(rows, caller.granted(Permission.MANAGE), node.id):
            parent = above.share
            sql = "SELECT least(expires, ?::bigint) FROM share WHERE id = ?"
            ((expires,),) = session.query(sql, expires, parent)
        session.query(
            _ADD,
            *(share, node.id, terms.permission.value, caller.account, now, seq, parent, expires),
            *(grantee and grantee.id, secret and tenant_secrets.hashed(secret)),
            *(password_hash, terms.max_downloads),
        )
        whom = f"{grantee.email} may {terms.permission}" if grantee else "a link to"
        audit.record(session, caller.email, "share.add", f"{share}: {whom} {shown(place.path)}")
        return _found(session, caller, "AND s.id = ?", share, now=now)[0], secret


def every(pool: Pool, caller: Caller, ref: Ref | None = None) -> list[Share]:
    """Those in force, oldest first; with a `ref`, those at or below it.

    A guest sees their own grants, and the shares of what they manage.
    """
    with pool.session(caller.tenant) as session:
        rows = Rows(session)
        mine = {grant.share for grant in caller.grants}
        found = [
            share
            for share in _found(session, caller, "ORDER BY s.created")
            if share.id in mine or access.may(rows, caller, Right.MANAGE, share.node)
        ]
        if ref is None:
            return found
        top = access.locate(rows, caller, Right.VIEW, ref).require().id
        return [share for share in found if top in grants.folders_above(rows, share.node)]


def revoke(pool: Pool, caller: Caller, share: UUID) -> None:
    with pool.session(caller.tenant) as session:
        head_of(session, lock=True)
        found = _found(session, caller, "AND s.id = ?", share)
        if not (found and access.may(Rows(session), caller, Right.MANAGE, found[0].node)):
            raise NotFound(f"share {share} that you may revoke", "See `bvfs share list`")
        grants.revoke(session, caller.email, "id = ?", share)


def _found(
    session: Session, caller: Caller, rest: str, *bindings: object, now: int = 0
) -> list[Share]:
    rows, found = Rows(session), []
    for share, node, permission, *fields in session.query(
        f"{_SHARES} {rest}", now or time.time_ns(), *bindings
    ):
        node = grants.follow(session, share, node)
        path = access.visible_path(rows, caller, node)
        found.append(Share(share, node, path, Permission(permission), *fields))
    return found
