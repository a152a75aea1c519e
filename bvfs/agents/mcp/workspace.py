"""The folder that is served, and one call's visit to it."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from bvfs.agents.mcp.fence import Fence
from bvfs.agents.sessions import short_session
from bvfs.control.places import VaultPath
from bvfs.control.session import Session
from bvfs.namespace import paths
from bvfs.namespace.history import moments
from bvfs.namespace.history.moments import Moment


class Visit(NamedTuple):
    session: Session
    fence: Fence
    seq: int  # The present.

    def moment(self, when: str | None) -> Moment | None:
        return None if when is None else moments.resolve(self.session.rows, when, time.time_ns())

    def seq_at(self, when: str | None) -> int:
        moment = self.moment(when)
        return moment.seq if moment else self.seq


class Workspace:
    """It holds nothing between calls. Making one raises unless the place is a folder."""

    def __init__(self, place: VaultPath) -> None:
        self._folder = place.folder
        with short_session(place.folder, changing=False) as session:
            self._top = paths.canonical(session.rows, place.path, follow=True)
            self.name = place.outside(self._top)
            Fence(session.rows, self._top, self.name)

    @contextmanager
    def visit(self, *, changing: bool = False, open_files: bool = False) -> Iterator[Visit]:
        """Unless it is `changing`, the visit reads one commit throughout."""
        with short_session(self._folder, changing=changing) as session, ExitStack() as stack:
            if open_files:
                session.settle(open_files=True)
            if not changing:
                stack.enter_context(session.rows.steady())
            seq = session.rows.head()
            fence = Fence(session.rows, self._top, self.name)
            session.vet = fence.vet
            yield Visit(session, fence, seq)
