"""The folder that is served, and keeping an agent inside it, now and in the past.

History follows renames, so a path inside may have a past outside. Only what lay in the folder at
a moment can be seen as of that moment. An excluded path counts as outside.
"""

import errno
import posixpath
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from bvfs.agents.mcp.exclusions import Exclusions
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
    SetLabel,
    SetXattr,
    places_in,
)
from bvfs.model.records import Entry, Node, Version
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history import moments, version_log
from bvfs.namespace.history.chains import Chains, node_at
from bvfs.namespace.history.diff import Difference, DiffKind
from bvfs.namespace.history.moments import Moment
from bvfs.namespace.history.past_tree import PastTree
from bvfs.namespace.scratch import Skip


class Outside(BvfsError):
    def __init__(self, cause: str) -> None:
        super().__init__(errno.EACCES, cause, "Only the folder that is served can be reached")


class Fence:
    """Around a canonical path, which the machine may also know by its `alias` in a mount."""

    def __init__(self, rows: Rows, top: bytes, alias: bytes, excluded: Exclusions) -> None:
        self._rows, self.top, self._alias, self.excluded = rows, top, alias, excluded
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
        self._refuse_excluded(posixpath.normpath(paths.join(self.top, inner)), seq)
        found = paths.canonical(self._rows, inner, seq, follow=follow, top=self.top)
        if paths.below(self.top, found) is None:
            raise Outside(f"{shown(path)} lies among the forks of sandboxes")
        self._refuse_excluded(found, seq)
        return found

    def _refuse_excluded(self, path: bytes, seq: int) -> None:
        node = paths.find_known(self._rows, path, seq) if self.excluded else None
        if self.excluded.cover(path, node is not None and node.is_folder):
            cause = f"{shown(self.relative(path))} is excluded"
            raise BvfsError(errno.EACCES, cause, "The user has put it out of the tools' reach")

    def hides(self, path: bytes, node: Node, seq: int) -> bool:
        """Whether it is excluded by this path, or by the one that it had at `seq`."""
        if not self.excluded:
            return False
        return self.excluded.cover(path, node.is_folder) or not self.held(node.id, seq)

    def hidden_below(self, top: bytes) -> Skip:
        return lambda path, node, seq: self.hides(paths.join(top, path), node, seq)

    def visible(
        self, top: bytes, differences: Iterable[Difference], before: PastTree, after: PastTree
    ) -> Iterator[Difference]:
        """Each without its side that is excluded. Their paths start at the folder `top`."""
        hides = self.hidden_below(top)
        for each in differences:
            path, _, old, new, old_path = each
            old = None if old and hides(old_path, old, before.seq_of(old_path)) else old
            new = None if new and hides(path, new, after.seq_of(path)) else new
            if (old, new) == (each.old, each.new):
                yield each
            elif old:
                yield Difference(old_path, DiffKind.DELETED, old, None, old_path)
            elif new:
                yield Difference(path, DiffKind.ADDED, None, new, path)

    def entry(self, path: bytes) -> bytes:
        """A name that may be given or taken away."""
        if (found := self.resolve(path, follow=False)) == self.top:
            raise BvfsError(errno.EINVAL, "That is the served folder itself", "Name a path in it")
        return found

    def relative(self, path: bytes) -> bytes:
        return paths.below(self.top, path) or b"."

    def held(self, node: NodeId, seq: int = NOW) -> bool:
        """Whether a node lay inside then, under this path or in this very folder."""
        if self._folder.id == ROOT and not self.excluded:
            return True
        then = paths.find(self._rows, self.top, seq) or self._folder
        tops = {self._folder.id, then.id}
        return node in tops or any(
            self._is_inside(entry, tops, seq) for entry in self._rows.entries_of(node, seq)
        )

    def _is_inside(self, entry: Entry, tops: set[NodeId], seq: int) -> bool:
        folder, path = entry.parent, entry.name
        while folder not in tops:
            if folder == ROOT or not (above := self._rows.entries_of(folder, seq)):
                return False
            folder, path = above[0].parent, paths.join(above[0].name, path)
        is_folder = self._rows.node(entry.node).is_folder
        return not self.excluded.cover(paths.join(self.top, path), is_folder)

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
        self.excluded.vet(self._rows, plan)
        saved = {op.node for op in plan if isinstance(op, Save)}
        for op in plan:
            self._check_folders(parent for parent, _ in places_in(op))
            changes_node = isinstance(op, Link | Save | SetAttrs | SetXattr | SetLabel)
            if changes_node and op.node != self._folder.id:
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

    def moment_or_now(self, when: str | None) -> Moment:
        return self.moment(when) or Moment(self.seq, 0)


class Workspace:
    """It holds nothing between calls. Making one raises unless the place is a folder."""

    def __init__(self, place: VaultPath, excluded: Sequence[str] = ()) -> None:
        self._folder = place.folder
        with short_session(place.folder, changing=False) as session:
            self._top = paths.canonical(session.rows, place.path, follow=True)
            self.name = place.outside(self._top)
            self._excluded = Exclusions(self._top, self.name, excluded)
            Fence(session.rows, self._top, self.name, self._excluded)

    @contextmanager
    def visit(self, *, changing: bool = False, open_files: bool = False) -> Iterator[Visit]:
        """Unless it is `changing`, the visit reads one commit throughout."""
        with short_session(self._folder, changing=changing) as session, ExitStack() as stack:
            if open_files:
                session.settle(open_files=True)
            if not changing:
                stack.enter_context(session.rows.steady())
            seq = session.rows.head()
            fence = Fence(session.rows, self._top, self.name, self._excluded)
            session.vet = fence.vet
            yield Visit(session, fence, seq)
