"""Opening a link, and counting its downloads.

Its holder is a guest with one grant, and sees paths only from there on.
"""

import errno
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple
from uuid import UUID

from bvfs.model.errors import BvfsError, PlainError, Refused
from bvfs.model.limits import MIB
from bvfs.model.text import shown
from bvfs.model.units import DAY, HOUR
from bvfs.namespace import paths
from bvfs_server.db.connections import DbSession
from bvfs_server.errors import Forbidden, NotFound
from bvfs_server.services.accounts import audit, credentials, grants, rates
from bvfs_server.services.accounts.callers import Caller, Grant, Permission, Role
from bvfs_server.services.backup import backups
from bvfs_server.services.files import browsing
from bvfs_server.services.files.browsing import Download
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

PATH = "/s"
_LINK = f"""SELECT s.id, seq, password_hash, expires, max_downloads - downloads
    FROM share s JOIN tenant ON tenant.id = s.tenant_id
    WHERE hash = ? AND status = 'active' AND {grants.IN_FORCE}"""
_PAUSE = DAY  # After a longer one, a download cannot be continued.
_STEP = 4 * MIB  # Bytes are noted before they go, this many at a time.
_COUNT = f"""UPDATE share SET downloads = downloads + 1 WHERE id = ? AND {grants.IN_FORCE}
    AND (max_downloads IS NULL OR downloads < max_downloads) RETURNING downloads = max_downloads"""
_BEGIN = """INSERT INTO link_download (share, etag, address, size, seen)
    VALUES (?, ?, ?, ?, ?) RETURNING id"""
_CONTINUABLE = """SELECT id FROM link_download WHERE share = ?1 AND etag = ?2 AND seen > ?3
    AND (address = ?4 OR sent < size) AND sent + ?5 <= 2 * size
    ORDER BY address = ?4 DESC, seen DESC LIMIT 1 FOR UPDATE"""
_NOTE = """UPDATE link_download SET sent = sent + ?, seen = ? WHERE id = ?
    RETURNING sent <= 2 * size"""

_PREVIEWED = """SELECT 1 FROM audit WHERE time > ? AND actor = ? AND action = 'link.preview'
    AND detail = ? LIMIT 1"""


class ShareLink(NamedTuple):
    caller: Caller
    password_hash: str | None
    expires: int | None
    downloads_left: int | None

    @property
    def grant(self) -> Grant:
        return self.caller.grants[0]

    @property
    def has_previews(self) -> bool:
        """A preview gives the contents away, and cannot be counted as a download is."""
        return self.downloads_left is None


class UsedUp(PlainError):
    def __init__(self) -> None:
        super().__init__(errno.ENODATA, "This link has no downloads left", "Ask for a new one")


class Locked(PlainError):
    def __init__(self, cause: str = "This link needs a password") -> None:
        super().__init__(errno.EKEYREJECTED, cause, hint="Give it as in `curl -u :PASSWORD`")


def find(server: Server, secret: str, *, resuming: bool = False) -> ShareLink:
    """One that has expired or was revoked is like one that never was."""
    if tenant := credentials.tenant_of("link", secret):
        with server.pool.session(tenant) as session:
            if row := session.one(_LINK, credentials.hash_secret(secret), time.time_ns()):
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
        if link.password_hash and not credentials.password_matches(link.password_hash, password):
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


def open_preview(server: Server, link: ShareLink, ref: Ref, address: str | None) -> Download:
    """The file, by its path from the top of the link. With an address, the audit log hears.

    One look takes many requests, so it hears once an hour.
    """
    if not link.has_previews:
        raise Forbidden("This link has a download limit, so it shows no preview", "Download it")
    found = browsing.download(server, link.caller, ref)
    if address:
        actor, detail = link.caller.email, f"{shown(found.path)}, from {address}"
        with server.pool.session(link.caller.tenant) as session:
            if not session.one(_PREVIEWED, time.time_ns() - HOUR, actor, detail):
                audit.record(session, actor, "link.preview", detail)
    return found._replace(path=b"/" + (ref.path or paths.split(found.path)[1]))


@dataclass
class Answer:
    """One answer that carries bytes. Its methods raise `UsedUp` if the link allows no more.

    The parts of one download count once. The server cannot know which of the bytes that it sent
    have arrived. So a download may be continued until twice the file's size has gone out: from its
    own address, or from any while it is unfinished.
    """

    server: Server
    link: ShareLink
    path: bytes
    address: str
    _download: UUID | None = None
    _is_counted: bool = False
    _is_last: bool = False  # It has used the link up, which the store has yet to hear.

    def count(self) -> None:
        """For what cannot be had in parts. Call it before the first byte goes."""
        with self.server.pool.session(self.link.caller.tenant) as session:
            self._count(session)
        self._store_the_end()

    def metered(self, found: Download, span: range, pieces: Iterator[bytes]) -> Iterator[bytes]:
        """The same pieces. If the first cannot be read, nothing is counted."""
        left, noted = len(span), 0
        for piece in chain([next(pieces, b"")], pieces):
            if len(piece) > noted or self._download is None:
                step = min(left - noted, max(_STEP, len(piece)))
                self._note(found, len(span), step)
                noted += step
            left, noted = left - len(piece), noted - len(piece)
            yield piece

    def _note(self, found: Download, length: int, step: int) -> None:
        share, size, now = self.link.grant.share, found.content.size, time.time_ns()
        with self.server.pool.session(self.link.caller.tenant) as session:
            if self._download is None and length < size:
                asked = share, found.etag, now - _PAUSE, self.address, length
                if row := session.one(_CONTINUABLE, *asked):
                    self._download = row[0]
                    self._record(session, "link.resume")
            fits = self._download and session.one(_NOTE, step, now, self._download) == (True,)
            if not (fits or self._is_counted):
                self._count(session)
                stale = "DELETE FROM link_download WHERE id IN (SELECT id FROM link_download "
                session.query(f"{stale} WHERE seen <= ? FOR UPDATE SKIP LOCKED)", now - _PAUSE)
                [(self._download,)] = session.query(
                    _BEGIN, share, found.etag, self.address, size, now
                )
                session.query(_NOTE, step, now, self._download)
        self._store_the_end()

    def _store_the_end(self) -> None:
        """Or `recover` would open the link again. A failing store must not cost the download."""
        if self._is_last:
            self._is_last = False
            with suppress(backups.NotStored):
                backups.store_revocation(self.server, self.link.caller.tenant)

    def _count(self, session: DbSession) -> None:
        """One statement decides, so the limit holds in a race."""
        if not (counted := session.one(_COUNT, self.link.grant.share, time.time_ns())):
            raise UsedUp
        self._is_counted, self._is_last = True, bool(counted[0])
        self._record(session, "link.download")

    def _record(self, session: DbSession, action: str) -> None:
        detail = f"{shown(self.path)}, from {self.address}"
        audit.record(session, self.link.caller.email, action, detail)
