"""Opening a link. Its holder is a guest with one grant, and sees paths only from there on."""

import errno
import time
from typing import NamedTuple

from bvfs.model.errors import BvfsError, Refused
from bvfs_server.errors import NotFound
from bvfs_server.services.accounts import audit, grants, passwords, rates, tenant_secrets
from bvfs_server.services.accounts.callers import Caller, Grant, Permission, Role
from bvfs_server.services.files import browsing
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

PATH = "/s"
_LINK = f"""SELECT s.id, seq, password_hash, expires, max_downloads - downloads
    FROM share s JOIN tenant ON tenant.id = s.tenant_id
    WHERE hash = ? AND status = 'active' AND {grants.IN_FORCE}"""


class ShareLink(NamedTuple):
    caller: Caller
    password_hash: str | None
    expires: int
    downloads_left: int | None

    @property
    def grant(self) -> Grant:
        return self.caller.grants[0]


class UsedUp(BvfsError):
    def __init__(self) -> None:
        super().__init__(errno.ENODATA, "This link has no downloads left", "Ask for a new one")


class Locked(BvfsError):
    def __init__(self, cause: str = "This link needs a password") -> None:
        super().__init__(errno.EKEYREJECTED, cause, "Give it as in `curl -u :PASSWORD`")


def find(server: Server, secret: str, *, resuming: bool = False) -> ShareLink:
    """One that has expired or was revoked is like one that never was."""
    if tenant := tenant_secrets.tenant_of("link", secret):
        with server.pool.session(tenant) as session:
            if row := session.one(_LINK, tenant_secrets.hashed(secret), time.time_ns()):
                share, seq, password_hash, expires, left = row
                if left == 0 and not resuming:
                    raise UsedUp
                grant = Grant(share, grants.standing(session, share).covered, Permission.VIEW, seq)
                caller = Caller(tenant, share, f"link:{share}", Role.GUEST, (grant,))
                rates.count_request(server, caller)
                return ShareLink(caller, password_hash, expires, left)
    raise NotFound("such link", "It may have expired or been revoked. Ask for a new one")


def unlock(server: Server, link: ShareLink, password: str, address: str) -> None:
    with rates.guessing(server, link.caller.email, address):
        if link.password_hash and not passwords.matches(link.password_hash, password):
            with server.pool.session(link.caller.tenant) as session:
                audit.record(session, link.caller.email, "link.refused", f"from {address}")
            raise Locked("The password is wrong")


def proof_of_password(server: Server, link: ShareLink) -> str:
    """What a browser keeps once it has given the password."""
    return server.sign(link.caller.email.encode()).hex()


def resolve(server: Server, link: ShareLink, path: bytes) -> tuple[Ref, browsing.TreeItem]:
    ref = Ref(link.grant.node, path)
    try:
        item = browsing.resolve(server, link.caller, ref)
    except BvfsError as error:
        if error.errno not in (errno.ENOENT, errno.EACCES):
            raise
    else:
        if item.node.is_file or item.node.is_folder:
            return ref, item
    raise Refused(errno.ENOENT, path or "The shared file")  # Theirs names the folders above.
