"""Making a path of the vault equal to a source, reading only what has changed on either side."""

import errno
import os
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from stat import S_ISDIR

from bvfs.catalog.tables import unsynced
from bvfs.commands.backup.memory import SourceMemory, proof
from bvfs.commands.backup.source import BackupSource
from bvfs.commands.consistency import one_commit
from bvfs.commands.copy_report import Report
from bvfs.commands.local_files import LocalFile, is_settled
from bvfs.commands.put import Copied, Put, PutBatch
from bvfs.commands.user import this_creator
from bvfs.control.client import Client
from bvfs.control.session import Session
from bvfs.folder.keys import unlock
from bvfs.model.batching import batches
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.ids import NOW, NodeId
from bvfs.model.limits import MIB
from bvfs.model.operations import Link, Make, Operation, Unlink
from bvfs.model.progress import Progress
from bvfs.model.records import Content, Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import Copy

# After a crash, a run reads one step again, and the batches that were read ahead of its commit.
_STEP_FILES, _STEP_BYTES = 5000, 256 * MIB
_CALLS_AHEAD = 8  # Reading goes on while the vault commits, or stores a larger file.
_LONG_NIGHT_FILES = 3000  # With so many new files, a second process pays for its start.
_REREAD_BYTES = 64 * MIB  # A larger file that is in use would only change again.


@dataclass
class NightReport(Report):
    """The counts leave folders out. What vanishes meanwhile is no failure."""

    added: set[bytes] = field(default_factory=set)
    modified: set[bytes] = field(default_factory=set)
    deleted: int = 0
    added_bytes: int = 0  # As the store has them, compressed.
    changing: set[bytes] = field(default_factory=set)  # They changed while they were read.
    unread: set[bytes] = field(default_factory=set)  # Local paths, which keep their earlier copy.

    def count(self, path: bytes, size: int, *, overwrites: bool) -> None:
        """A file that is read may prove unchanged."""

    def fail(self, path: bytes, error: OSError | BvfsError) -> None:
        vanished = isinstance(error, FileNotFoundError | NotADirectoryError)
        if not vanished and path not in self.unread:
            super().fail(path, error)
        self.unread.add(path)


def copy_night(
    session: Session, source: BackupSource, target: bytes, memory: SourceMemory, progress: Progress
) -> NightReport:
    report = NightReport()
    found = _scan(session, source, memory, report)
    session.holder().compress_well()
    before = session.holder().taken_bytes()
    night = _Night(session, target, report, progress, memory)
    missing = night.missing_mounts(source)
    used = source.mounts & {each.path for each in found}
    used |= {point for point in source.mounts if point.startswith(b"/")}
    source.require_unmoved(used)
    memory.set_mounts(used | missing)
    if missing:
        found = [each for each in found if missing.isdisjoint(_upwards(each.path))]
    night.mirror(source.top, found)
    if again := {each.path for each in found if each.size <= _REREAD_BYTES} & report.changing:
        _Night(session, target, report, progress, memory).mirror(source.top, found, only=again)
    source.require_unmoved(used)
    if source.top in report.unread:
        cause = f"{shown(source.top)} itself could not be copied"
        raise BvfsError(errno.EIO, cause, "Run the backup again")
    report.added_bytes = session.holder().taken_bytes() - before
    return report


def _scan(
    session: Session, source: BackupSource, memory: SourceMemory, report: NightReport
) -> list[LocalFile]:
    """Meanwhile, the other core unwraps the key, which takes long by design."""
    key: Callable[[], bytes | None] = partial(unlock, session.settings.key)
    with ThreadPoolExecutor(1) as pool:
        if os.environ.get("BVFS_PASSPHRASE") and not session.connected():
            key = pool.submit(key).result
        found = source.scan(report.fail)
        if len(found) - memory.count() >= _LONG_NIGHT_FILES and len(os.sched_getaffinity(0)) > 1:
            session.hold_apart(key)
        elif not session.connected():
            import_module("bvfs.control.host")
    return found


def require_synced(session: Session, target: bytes) -> None:
    """Raises if a replica keeps something in this path from its server."""
    rows = session.rows
    for host in unsynced.hosts(rows) if _has_unsynced(session) else ():
        above = paths.path_of(rows, host)
        if above and is_within(above, target) and (entries := unsynced.entries_in(rows, host)):
            cause = f"{shown(paths.join(above, entries[0].name))} is only on this device"
            raise BvfsError(errno.EAGAIN, cause, "Run the backup again")


def _has_unsynced(session: Session) -> bool:
    rows = session.rows
    return session.settings.is_replica and unsynced.has_tables(rows) and unsynced.has_any(rows)


def _upwards(path: bytes) -> Iterator[bytes]:
    """It, and the folders above it, up to the top."""
    yield path
    while path:
        yield (path := path.rpartition(b"/")[0])


class _Night(Put):
    def __init__(
        self,
        session: Session,
        target: bytes,
        report: NightReport,
        progress: Progress,
        memory: SourceMemory,
    ) -> None:
        with one_commit(session):
            top = paths.find(session.rows, target)
            self._nodes = dict(paths.walk(session.rows, top)) if top else {}
        if top and not top.is_folder:
            raise Refused(errno.ENOTDIR, target, "Give a folder to back up to")
        if top is None:
            paths.check_name(paths.split(target)[1])
        super().__init__(session, target, report, progress, dry_run=False)
        # Not at a seq: in a long night, a replica's rebase would give that to another change.
        self._copy = Copy(session.rows, NOW, target, self._time, exact=True)
        self._night, self._memory = report, memory
        self._unproven: list[tuple[Copied, NodeId]] = []
        self._folders: list[tuple[Copied, NodeId]] = []
        self._proofs: dict[bytes, bytes] = {}
        self._changed: set[NodeId] = set()
        # What the sender is yet to do, each with the copies that it makes durable.
        self._calls: deque[tuple[Future[None], list[tuple[Copied, NodeId]]]] = deque()

    def missing_mounts(self, source: BackupSource) -> set[bytes]:
        """Those in the source fail, and keep their copy. One that held all of it raises."""
        missing = set()
        for point in sorted(self._memory.mounts() - source.mounts):
            is_above = point.startswith(b"/")
            path, local = (b"", point) if is_above else (point, paths.join(source.top, point))
            node = self._nodes.get(path)
            matters = is_within(source.top, point) if is_above else source.covers(point)
            if (
                matters
                and node
                and any(each != path and path in _upwards(each) for each in self._nodes)
            ):
                cause = f"{shown(local)} was mounted at the last backup, and is not now"
                copy = shown(paths.join(self._target, path))
                next_step = f"Mount it. If it is gone for good, delete {copy} with `bvfs rm`"
                error = BvfsError(errno.ENODEV, cause, next_step)
                if is_above:
                    raise error
                self._night.fail(local, error)
                missing.add(point)
        return missing

    def mirror(self, local: bytes, found: list[LocalFile], only: set[bytes] | None = None) -> None:
        """With `only`, it copies those files, and removes nothing."""
        statuses = {each.path: each.status for each in found}
        going = {} if only else self._going(local, statuses)
        known, wanted = self._memory.proofs(), set[bytes]()
        for path, status in statuses.items():
            node = None if path in going else self._nodes.get(path)
            if node and (proven := proof(status, node)) in known:
                self._proofs[path] = proven
            elif only is None or path in only:
                wanted.add(path)
        self._match_links(statuses, going, wanted)
        wanted.update(above for path in going if (above := path.rpartition(b"/")[0]) in statuses)
        for path in list(wanted):
            while path and (path := path.rpartition(b"/")[0]) not in wanted:
                wanted.add(path)
        for path in wanted:
            self._proofs.pop(path, None)
        self._remove(going, statuses)
        self._copy_in_steps(local, [each for each in found if each.path in wanted])
        if self._proofs.keys() & wanted or len(known) != len(self._proofs):
            self._memory.replace(self._proofs.values())
        if only is None:
            self._night.files = sum(not S_ISDIR(each.st_mode) for each in statuses.values())
            self._night.size = sum(each.size for each in found)

    def _going(self, local: bytes, statuses: dict[bytes, os.stat_result]) -> dict[bytes, Node]:
        """What the source has lost, or has as another kind, or a replica would not send."""
        unread = {paths.below(local, path) for path in self._night.unread}
        above_unread = {above for path in unread for above in _upwards(path or b"")}
        rows, has_unsynced = self._session.rows, _has_unsynced(self._session)
        if has_unsynced:
            above = (paths.find(rows, path or b"/") for path in _upwards(self._target))
            if any(node and unsynced.has(rows, node.id) for node in above):
                cause = f"{shown(self._target)} is in a folder that stays on this device"
                raise BvfsError(errno.EINVAL, cause, "Back up to another path")
        going: dict[bytes, Node] = {}
        for path, node in self._nodes.items():
            if (status := statuses.get(path)) is None:
                goes = path not in above_unread and unread.isdisjoint(_upwards(path))
            else:
                goes = node.is_folder != S_ISDIR(status.st_mode)
            goes = goes or (has_unsynced and unsynced.has(rows, node.id))
            if goes or (going and path.rpartition(b"/")[0] in going):
                going[path] = node
        return going

    def _match_links(
        self, statuses: dict[bytes, os.stat_result], going: dict[bytes, Node], wanted: set[bytes]
    ) -> None:
        """A file is copied with all its names. No other name may get its new bytes."""
        names = defaultdict[Hashable, list[bytes]](list)
        for path, status in statuses.items():
            node = self._nodes.get(path)
            if not S_ISDIR(status.st_mode) and (status.st_nlink > 1 or (node and node.links > 1)):
                names[status.st_dev, status.st_ino].append(path)
        leaving = defaultdict[NodeId, int](int)
        for node in going.values():
            leaving[node.id] += 1
        for group in names.values():
            nodes = [
                self._nodes[path] for path in group if path in self._nodes and path not in going
            ]
            ids = [node.id for node in nodes]
            shared = {n.id for n in nodes if n.links - leaving[n.id] > ids.count(n.id)}
            if not wanted.isdisjoint(group) or len(set(ids)) > 1:
                wanted.update(group)
                for shared_node in shared:
                    self._copy.spare(shared_node)

    def _remove(self, going: dict[bytes, Node], statuses: dict[bytes, os.stat_result]) -> None:
        if going:
            places = ((node, *path.rpartition(b"/")) for path, node in reversed(going.items()))
            self._session.apply(
                Unlink(self._time, node.id, self._nodes[folder].id, name)
                for node, folder, _, name in places
            )
            self._night.deleted += sum(not node.is_folder for node in going.values())

    def _copy_in_steps(self, local: bytes, found: list[LocalFile]) -> None:
        """After each step, what it copied is durable, and is noted as such."""
        if not found:
            return
        self._progress.expect(sum(each.size for each in found))
        folder = this_creator().new_folder(self._session.rows, self._target, self._time)
        if parents := self._copy.make_parents(folder):
            self._apply(parents)
        self._sender, holder = ThreadPoolExecutor(1), self._session.holder()
        with ExitStack() as connections:
            try:
                for step in batches(found, lambda each: each.size, _STEP_FILES, _STEP_BYTES):
                    self._beside = connections.enter_context(closing(holder.another()))
                    self._copy_step(local, step)
                self._wait()
            except KeyboardInterrupt:
                while any(copies for _, copies in self._calls):  # Steps that were read are kept.
                    self._wait(leaving=len(self._calls) - 1)
                raise
            finally:
                self._sender.shutdown(cancel_futures=True)
        self._apply(self._copy.finish())
        self._prove(self._folders)

    def _copy_step(self, local: bytes, step: list[LocalFile]) -> None:
        for batch in self._batches(local, step):
            self._later(partial(self._send, batch), [])
        copies, self._unproven = self._unproven, []
        self._later(partial(self._commit, self._beside), copies)

    def _commit(self, beside: Client) -> None:
        self._apply(())
        beside.close()  # Until then, the vault remembers each file that came through it.

    def _send(self, batch: PutBatch) -> None:
        self._session.send(map(self._synced, self._with_contents(batch)))

    def _later(self, call: Callable[[], None], copies: list[tuple[Copied, NodeId]]) -> None:
        """In the sender's thread, while more is read. No call follows one that failed."""
        self._wait(leaving=_CALLS_AHEAD - 1)
        earlier = self._calls[-1][0] if self._calls else None

        def in_turn() -> None:
            if earlier:
                earlier.result()
            call()

        self._calls.append((self._sender.submit(in_turn), copies))

    def _wait(self, leaving: int = 0) -> None:
        """Until so few calls are left. It also sees to those that have ended."""
        while self._calls and (len(self._calls) > leaving or self._calls[0][0].done()):
            call, copies = self._calls[0]
            call.result()
            if copies:
                self._prove(copies)
            self._calls.popleft()

    def _store(self, pieces: Iterable[tuple[int, bytes]]) -> Content:
        """On a connection of its own, while the sender goes on."""

        def watching() -> Iterator[tuple[int, bytes]]:
            for piece in self._counted(pieces):
                self._wait(leaving=_CALLS_AHEAD)  # One file may take hours.
                yield piece

        return self._session.store(watching(), self._beside)

    def _apply(self, operations: Iterable[Operation]) -> None:
        self._session.apply(map(self._synced, operations))

    def _synced(self, operation: Operation) -> Operation:
        if self._session.settings.is_replica and isinstance(operation, Make):
            return operation._replace(always_synced=True)
        return operation

    def _note(self, copied: Copied, operations: list[Operation]) -> None:
        path, old, night = copied.path, copied.old, self._night
        named = (each.node for each in operations if isinstance(each, Make | Link))
        node = next(named, old.id if old else b"")
        is_folder = S_ISDIR(copied.status.st_mode)
        if operations and copied.status.st_nlink > 1:
            self._changed.add(node)
        if not is_folder and (operations or node in self._changed) and path not in night.added:
            (night.modified if old else night.added).add(path)
        (night.changing.discard if copied.is_whole else night.changing.add)(path)
        if copied.is_whole and is_settled(copied.status, copied.began):
            (self._folders if is_folder else self._unproven).append((copied, node))

    def _prove(self, copies: list[tuple[Copied, NodeId]]) -> None:
        """A node that another program has changed meanwhile gets no proof."""
        rows, new = self._session.rows, {}
        with rows.steady():
            for copied, node_id in copies:
                node, old = rows.find_node(node_id), copied.old
                if node and node.ctime in (self._time, old and old.ctime):
                    new[copied.path] = proof(copied.status, node)
        self._proofs |= new
        self._memory.add(new.values())
