"""Making the top of a vault hold a local folder's files, verified, while the folder may change."""

import errno
import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import AbstractContextManager
from stat import S_ISDIR

from bvfs.catalog.tables import activities
from bvfs.commands import local_files
from bvfs.commands.consistency import one_seq
from bvfs.commands.copy_report import Report
from bvfs.commands.put import Put
from bvfs.commands.user import this_user
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Operation, Unlink
from bvfs.model.progress import Progress
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.plans.states import NodeState, same_kind, state_of
from bvfs.protocol.replica_state import top_of

Bars = Callable[[str], AbstractContextManager[Progress]]

_COPIES = 5
_NAMED = 5


class FolderMirror:
    """It remembers what it has verified, so another run reads only what has changed since."""

    def __init__(self, bars: Bars) -> None:
        self._bars, self._user = bars, this_user()
        self._verified: dict[bytes, Hashable] = {}
        self._given_away: set[bytes] = set()

    def run(self, session: Session, local: bytes, ours: Collection[int]) -> None:
        """Copy until a comparison finds nothing to copy.

        Only what the activities in `ours` wrote last is replaced or removed. Anything else in the
        vault stays, and is an error if the folder has something different under its name.
        """
        report = Report()
        for copies_left in reversed(range(_COPIES + 1)):
            with one_seq(session) as seq, self._bars("Verifying") as progress:
                found = _Pass(session, seq, local, ours)
                wanted = found.with_relatives(set(self._differing(found, progress)))
                removals = list(found.removals(wanted))
            if not (wanted or removals):
                return
            if copies_left:
                session.apply(removals)
                with self._bars("Storing") as progress:
                    put = Put(session, found.top, report := Report(), progress, dry_run=False)
                    put.items(local, [each for each in found.listed if each.path in wanted])
        if report.failures:
            raise BvfsError(errno.EIO, report.failures[0].cause.rstrip("."))
        names = _some([path for path in wanted if not found.is_folder(path)] or [*wanted, b""][:1])
        cause = f"The folder keeps changing while it is copied, at {names}"
        raise BvfsError(errno.EBUSY, cause, "Stop the program that writes there")

    def remarks(self) -> Iterator[str]:
        if self._given_away:
            yield f"Only root keeps other owners and groups, so {_some(self._given_away)} got yours"

    def _differing(self, found: "_Pass", progress: Progress) -> Iterator[bytes]:
        unknown = {
            path: facts
            for path in found.statuses
            if self._verified.get(path) != (facts := found.facts(path))
        }
        progress.expect(sum(node.size for path in unknown if (node := found.nodes.get(path))))
        clashes = []
        for path, facts in unknown.items():
            node, status = found.nodes.get(path), found.statuses[path]
            if node is None:
                yield path
                continue
            try:
                is_same, is_whole = self._compare(found, path, node, status)
            except (FileNotFoundError, NotADirectoryError):
                yield path
                continue
            progress.advance(node.size)
            may_replace = found.is_ours(node) or (is_same and node.is_folder)
            if is_same and (is_whole or not may_replace):
                if local_files.is_settled(status, found.time):
                    self._verified[path] = facts
            elif may_replace:
                yield path
            else:
                clashes.append(path)
        if clashes:
            cause = f"The vault already has other content at {_some(clashes)}"
            next_step = "Rename those in the folder, or choose another vault with --vault"
            raise BvfsError(errno.EEXIST, cause, next_step)

    def _compare(
        self, found: "_Pass", path: bytes, node: Node, status: os.stat_result
    ) -> tuple[bool, bool]:
        """Whether the kind and the content are equal, and whether all else is."""
        local, session = paths.join(found.local, path), found.session
        actual = local_files.state_at(local, status)
        wanted, held = self._user.allowed(actual), state_of(session.rows, node, found.seq)
        if wanted != actual:
            self._given_away.add(path)
        if session.settings.is_replica and self._user.uid:  # It shows all files as its user's.
            held = held._replace(uid=wanted.uid, gid=wanted.gid)
        is_same = same_kind(wanted, held) and (
            held.content is None or local_files.has_bytes(local, session.reader, held.content)
        )
        return is_same, _has_attributes(held, wanted)


def _has_attributes(held: NodeState, wanted: NodeState) -> bool:
    """A folder that joined one in the vault has the extended attributes of both."""
    names = wanted.xattrs if held.is_folder else {*wanted.xattrs, *held.xattrs}
    return all(held.xattrs.get(name) == wanted.xattrs.get(name) for name in names) and (
        (held.mode, held.uid, held.gid, held.mtime)
        == (wanted.mode, wanted.uid, wanted.gid, wanted.mtime)
    )


class _Pass:
    """What the folder and the vault hold, by path from their tops."""

    def __init__(self, session: Session, seq: int, local: bytes, ours: Collection[int]) -> None:
        self.session, self.seq, self.local, self._ours = session, seq, local, ours
        self.time, rows = time.time_ns(), session.rows
        if (top := paths.path_of(rows, top_of(rows), seq)) is None:
            raise BvfsError(errno.ENOENT, "The server's folder that this vault shows was deleted")
        self.top = top
        self.listed = local_files.scan(local, session.folder.path.stat(), _fail_unless_gone)
        self.statuses = {each.path: each.status for each in self.listed}
        self.nodes = dict(paths.walk(rows, paths.require(rows, top, seq), seq, self._is_apart))
        for path in self.statuses:
            if path and path not in self.nodes:
                try:
                    paths.check_name(paths.split(path)[1])
                except BvfsError as error:
                    cause = f"{shown(paths.join(local, path))}: {error.cause}"
                    raise BvfsError(error.errno, cause, error.next_step) from None

    def _is_apart(self, path: bytes, node: Node, _seq: int) -> bool:
        """A server's tree may be far larger than the folder."""
        return path not in self.statuses and not self.is_ours(node)

    def is_ours(self, node: Node) -> bool:
        return activities.at(self.session.rows, node.since).id in self._ours

    def is_folder(self, path: bytes) -> bool:
        return S_ISDIR(self.statuses[path].st_mode)

    def facts(self, path: bytes) -> Hashable:
        """They change whenever the file does, on either side."""
        status, node = self.statuses[path], self.nodes.get(path)
        held = node and (node.id, node.version, node.ctime)
        return local_files.stamp(status), held

    def with_relatives(self, differing: set[bytes]) -> set[bytes]:
        """A file is copied with all of its hard links, and with the folders that hold them."""
        by_inode, by_node = defaultdict(set), defaultdict[NodeId, set[bytes]](set)
        for path, status in self.statuses.items():
            node = self.nodes.get(path)
            if S_ISDIR(status.st_mode) or (node and node.links == status.st_nlink == 1):
                continue
            if node is None or self.is_ours(node):
                by_inode[status.st_dev, status.st_ino].add(path)
                if node:
                    by_node[node.id].add(path)
        for names in by_inode.values():
            node = self.nodes.get(min(names))
            if names & differing or node is None or by_node[node.id] != names:
                differing |= names
        for path in list(differing):
            while path and (path := path.rpartition(b"/")[0]) not in differing:
                differing.add(path)
        return differing

    def removals(self, wanted: set[bytes]) -> Iterator[Operation]:
        """What an earlier copy left and the folder has lost or changed. Contents come first."""
        rows, removed = self.session.rows, set[bytes]()
        for path, node in reversed(self.nodes.items()):
            stays = path in self.statuses and (
                self.is_folder(path) if node.is_folder else path not in wanted
            )
            inside = paths.children(rows, node.id, self.seq) if node.is_folder else ()
            if not stays and all(paths.join(path, name) in removed for name, _ in inside):
                folder, _, name = path.rpartition(b"/")
                removed.add(path)
                yield Unlink(self.time, node.id, self.nodes[folder].id, name)


def _fail_unless_gone(_path: bytes, error: OSError) -> None:
    if error.errno not in (errno.ENOENT, errno.ENOTDIR):
        raise error


def _some(names: Collection[bytes]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(shown(name or b".") for name in sorted(names)[:_NAMED]) + more
