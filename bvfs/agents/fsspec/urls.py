"""What a `bvfs://` path means: a vault, a path in it, and perhaps a moment."""

import errno
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from bvfs.agents.sessions import short_session
from bvfs.commands.log import file_content, require_at
from bvfs.control.places import locate
from bvfs.control.session import Session
from bvfs.folder.layout import VaultFolder
from bvfs.model import activities
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.records import Content, Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history import moments
from bvfs.namespace.history.moments import Moment

_IN_VIEW = re.compile(r"/\.bvfs/(?:at|snapshots)/([^/]+)")
_PAUSE_SECONDS = 2


class _Burst:
    """A process's changes are one activity until it pauses, as they would be through a mount."""

    def __init__(self) -> None:
        self.reset()
        os.register_at_fork(after_in_child=self.reset)

    def reset(self) -> None:
        self._lock, self._calls, self._ended = threading.Lock(), 0, time.monotonic()
        self._by = activities.own("fsspec")

    @contextmanager
    def joining(self) -> Iterator[Activity]:
        with self._lock:
            if not self._calls and time.monotonic() - self._ended > _PAUSE_SECONDS:
                self._by = activities.own("fsspec")
            self._calls += 1
        try:
            yield self._by
        finally:
            with self._lock:
                self._calls, self._ended = self._calls - 1, time.monotonic()


_burst = _Burst()


class ResolvedPath(NamedTuple):
    session: Session
    path: bytes  # Canonical.
    seq: int
    moment: Moment | None  # None for the present.

    def node(self) -> Node:
        moment = self.moment or Moment(self.seq, time.time_ns())
        return require_at(self.session.rows, self.path, moment)

    def content(self) -> Content:
        return file_content(self.session.rows, self.path, self.node())


class UrlResolver(threading.local):
    """A thread's calls share their sessions with the calls that they make in turn."""

    def __init__(self, vault: Path | None, at: str | None) -> None:
        self._vault, self._at = vault, at
        self._stack: ExitStack | None = None
        self._sessions: dict[Path, tuple[Session, bool]] = {}

    @contextmanager
    def call(self) -> Iterator[None]:
        """No vault is held once the outermost has ended. Errors leave as OSError."""
        try:
            with ExitStack() as stack:
                if self._stack is None:
                    self._stack = stack
                    stack.callback(self._forget)
                yield
        except BvfsError as error:
            raise OSError(error.errno, str(error)) from error

    def _forget(self) -> None:
        self._stack, self._sessions = None, {}

    @contextmanager
    def session(self, folder: VaultFolder, *, changing: bool = False) -> Iterator[Session]:
        with self.call():
            assert self._stack is not None
            # A session that only read is not used again once a later one holds the vault: if it
            # connected, the holder would wait for it to end.
            session, for_changes = self._sessions.get(folder.path, (None, False))
            if session is None or (changing and not for_changes):
                by = self._stack.enter_context(_burst.joining()) if changing else None
                session = self._stack.enter_context(short_session(folder, changing=changing, by=by))
                self._sessions[folder.path] = session, changing
            yield session

    def folder(self, path: str) -> VaultFolder:
        with self.finding(path) as found:
            return found.session.folder

    @contextmanager
    def finding(
        self, path: str, *, follow: bool = True, changing: bool = False
    ) -> Iterator[ResolvedPath]:
        with self.call():
            when = view[1] if (view := _IN_VIEW.search(path)) else self._at
            if changing and when is not None:
                cause = f"{shown(path)} is in the past, at '{shown(when)}'"
                raise BvfsError(errno.EROFS, cause, "Write to the present")
            path = _IN_VIEW.sub("", path, 1) or os.sep
            place = locate(path, self._vault, follow=follow and when is None)
            with self.session(place.folder, changing=changing) as session:
                rows = session.rows
                moment = None if when is None else moments.resolve(rows, when, time.time_ns())
                seq = moment.seq if moment else rows.head()
                yield ResolvedPath(
                    session, paths.canonical(rows, place.path, seq, follow=follow), seq, moment
                )
