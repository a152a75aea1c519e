"""Counting a link's downloads, so that the parts of one download count once.

The server cannot know which of the bytes that it sent have arrived. So a download may be continued
until twice the file's size has gone out: from its own address, or from any while it is unfinished.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from uuid import UUID

from bvfs.model.limits import MIB
from bvfs.model.text import shown
from bvfs.model.units import DAY
from bvfs_server.db.session import DbSession
from bvfs_server.services.accounts import audit, grants
from bvfs_server.services.backup import revocations
from bvfs_server.services.files.browsing import Download
from bvfs_server.services.files.links import ShareLink, UsedUp
from bvfs_server.services.server import Server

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


@dataclass
class Answer:
    """One answer that carries bytes. Its methods raise `UsedUp` if the link allows no more."""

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
            with suppress(revocations.NotStored):
                revocations.store(self.server, self.link.caller.tenant)

    def _count(self, session: DbSession) -> None:
        """One statement decides, so the limit holds in a race."""
        if not (counted := session.one(_COUNT, self.link.grant.share, time.time_ns())):
            raise UsedUp
        self._is_counted, self._is_last = True, bool(counted[0])
        self._record(session, "link.download")

    def _record(self, session: DbSession, action: str) -> None:
        detail = f"{shown(self.path)}, from {self.address}"
        audit.record(session, self.link.caller.email, action, detail)
