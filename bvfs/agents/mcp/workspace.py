"""The folder that is served, and keeping an agent inside it, now and in the past.

History follows renames, so a path inside may have a past outside. Only what lay in the folder at
a moment can be seen as of that moment.
"""

import errno
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from bvfs.agents.sessions import short_session
from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.control.places import VaultPath
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.ids import NOW, ROOT, NodeId
from bvfs.model.operations import (
    Link,
    Operation,
    Save,
    SetAttrs,
    SetXattr,
    places_in,
)
from bvfs.model.records import Version
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history import moments, version_log
from bvfs.namespace.history.chains import Chains, node_at
from bvfs.namespace.history.moments import Moment


class Outside(BvfsError):
    def __init__(self, cause: str) -> None:
        super().__init__(errno.EACCES, cause, "Only the folder that is served can be reached")


class Fence:
    """Around a canonical path, which the machine may also know by its `alias` in a mount."""

    def __init__(self, rows: Rows, top: bytes, alias: bytes) -> None:
        self._rows, self.top, self._alias = rows, top, alias
        self._folder = paths.require(rows, top)
        if not self._folder.is_folder:
            raise Refused(errno.ENOTDIR, top, "Serve a folder")

    def resolve(self, path: bytes, seq: int = NOW, *, follow: bool = True) -> bytes:
        """The canonical form of a path from the folder, or of an absolute one inside it."""
        inner: bytes | None = path
        if path.startswith(b"/") and (inner := paths.below(self._alias, path)) is None:
            inner = paths.below(self.top, path)
        if inner is None:
            cause = f"{shown(path)} is not in {shown(self._alias)}"
            raise BvfsError(errno.EACCES, cause, "Give a relative path, such as notes/todo.md")
        return paths.canonical(self._rows, inner, seq, follow=follow, top=self.top)

    def entry(self, path: bytes) -> bytes:
        """A name that may be given or taken away."""
        if (found := self.resolve(path, follow=False)) == self.top:
            raise BvfsError(errno.EINVAL, "That is the served folder itself", "Name a path in it")
        return found

    def relative(self, path: bytes) -> bytes:
        return paths.below(self.top, path) or b"."

    def held(self, node: NodeId, seq: int = NOW) -> bool:
        """Whether a node lay inside then, under this path or in this very folder."""
        if self._folder.id == ROOT:
            return True
        then = paths.find(self._rows, self.top, seq) or self._folder
        tops = {self._folder.id, then.id}
        return node in tops or any(
            not tops.isdisjoint(paths.ancestry(self._rows, entry.parent, seq))
            for entry in self._rows.entries_of(node, seq)
        )

    def held_version(self, version: Version) -> bool:
        """Whether it was saved inside, or was the file's latest while that lay inside."""
        rows, node = self._rows, version.node
        if self.held(node, version.seq):
            return True
        ends = [min(entry.until - 1, rows.head()) for entry in past.entries_ever(rows, node)]
        ends += [later.seq - 1 for later in rows.versions(node)[version.number :][:1]]
        return any(
            rows.node(node, s).version == version.number and self.held(node, s) for s in ends
        )

    def check_moment(self, path: bytes, seq: int) -> None:
        if (node := node_at(self._rows, path, seq)) and not self.held(node.id, seq):
            raise Outside(f"At @{seq}, {shown(path)} lay outside")

    def version(self, path: bytes, number: int) -> Version:
        if not self.held_version(version := version_log.numbered(self._rows, path, number)):
            raise Outside(f"Version {number} of {shown(path)} was saved outside")
        return version

    def check_undelete(self, path: bytes) -> None:
        for entry in Chains(self._rows).of(path)[-1:]:
            ends = (each.until - 1 for each in past.entries_ever(self._rows, entry.node))
            if not self.held(entry.node, min(max(ends, default=NOW), self._rows.head())):
                cause = f"{shown(path)} was moved out of the served folder"
                raise BvfsError(errno.EACCES, cause, "Give a moment at which it was inside")

    def vet(self, plan: list[Operation]) -> None:
        """Refuse a plan that would change anything outside, or bring it in."""
        saved = {op.node for op in plan if isinstance(op, Save)}
        for op in plan:
            self._check_folders(parent for parent, _ in places_in(op))
            if isinstance(op, Link | Save | SetAttrs | SetXattr) and op.node != self._folder.id:
                self._check_folders(entry.parent for entry in self._rows.entries_of(op.node))
            if isinstance(op, Link) and op.node not in saved:
                latest = self._rows.versions(op.node)[-1:]
                if not all(map(self.held_version, latest)):
                    raise Outside(f"{shown(op.name)} was last saved outside")

    def _check_folders(self, folders: Iterable[NodeId]) -> None:
        """One with no name now gets it from the plan."""
        for folder in set(folders):
            if (folder == ROOT or self._rows.entries_of(folder)) and not self.held(folder):
                raise Outside("That would change a name outside, or a file with a hard link there")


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
