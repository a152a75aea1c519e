"""Plans that erase old versions and empty the trash.

A version may stand in several logs, since history follows names through renames. It goes only if
no log keeps it, and a log outside the plan keeps all that it has. A database's `-wal` and
`-journal` keep what goes with each version that the database keeps.
"""

import errno
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache, partial
from itertools import islice
from typing import NamedTuple, TypeVar

from bvfs.catalog import past, scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.spill import DiskSet
from bvfs.catalog.tables import erasing
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import Erase, Operation, Purge
from bvfs.model.records import Version
from bvfs.model.text import shown
from bvfs.model.units import LARGEST
from bvfs.namespace import groups, paths
from bvfs.namespace.history import trash, version_log
from bvfs.namespace.history.chains import Chain, Chains
from bvfs.namespace.rules.erasure import Spared
from bvfs.namespace.scratch import Scratch

T = TypeVar("T")
_Span = tuple[int, int]  # From one seq until another.
_DATABASES = 16
_AT_ONCE = 50  # A mount answers nothing while it applies one operation.


class Log(NamedTuple):
    """A path that has a log, live or deleted."""

    path: bytes
    holders: Chain  # The end of its chain. The rest may be long, and is read when it is needed.
    chains: Chains
    folders: trash.Folders  # Those that its folder's path has had.
    trashed: trash.TrashItem | None

    def chain(self) -> Chain:
        return self.chains.with_sources(self.holders)

    @property
    def is_live(self) -> bool:
        return bool(self.holders) and self.holders[-1].until == LIVE

    @property
    def file(self) -> NodeId | None:
        """None if the name was only passed through, as an editor's temporary names are."""
        if self.trashed:  # A folder may have its name by now.
            return self.trashed.node.id
        return self.holders[-1].node if self.is_live else None


def _log_at(rows: Rows, path: bytes) -> Log:
    above, name = paths.split(path)
    folders, chains = trash.folders_at(rows, above), Chains(rows)
    holders = chains.holders(chains.of(above), name)
    return Log(path, holders, chains, folders, trash.find(rows, folders, name)[1])


def logs_below(rows: Rows, top: bytes, only: Scratch | None = None) -> Iterator[Log]:
    """The logs at and under a canonical path. Only folders wait in memory."""
    if paths.parts(top):
        yield _log_at(rows, top)
    folders = trash.folders_at(rows, top)
    stack = [(top, folders, Chains(rows).of(top), only)] if folders else []
    while stack:
        above, folders, chain, scratch = stack.pop()
        chains = Chains(rows)
        with chains.within(chain) as holders_of:
            for name, inner, trashed in trash.by_name(rows, folders, unlisted=True):
                path = paths.join(above, name)
                if scratch is None or scratch.matches_file(path):
                    yield Log(path, holders_of(name), chains, folders, trashed)
                if inner:
                    whole = scratch and all(_is_scratch(rows, scratch, path, f) for f in inner)
                    its_chain = chains.with_sources(holders_of(name))
                    stack.append((path, inner, its_chain, None if whole else scratch))


def _is_scratch(rows: Rows, scratch: Scratch, path: bytes, folder: NodeId) -> bool:
    node = rows.node(folder)
    return scratch.matches(path, node, trash.last_whole(rows, node))


class Policy(NamedTuple):
    keep: int = 0  # So many of each log's newest versions stay.
    upto: int = LARGEST  # What was saved or deleted after this seq stays. `ages` finds one.
    whole_moments: bool = False  # So does what was still current then.
    deleted_only: bool = False
    scratch_only: Scratch | None = None
    everywhere: bool = False


class Loss(NamedTuple):
    """What one node loses, and how many more versions it would if nothing spared them."""

    node: NodeId
    versions: list[Version]
    spared: int


@contextmanager
def planning(
    rows: Rows, path: bytes, policy: Policy, check_in: Callable[[], None] = lambda: None
) -> Iterator["PrunePlan"]:
    """Read the logs at and under a canonical path, as one commit has them.

    The vault may be written to meanwhile. What is saved or deleted after that commit stays.

    `check_in` is called often, and may raise to call the work off.
    """
    if policy.everywhere and paths.find(rows, path):
        cause = f"{shown(path)} still exists, and --everywhere erases only a deleted path"
        raise BvfsError(errno.EEXIST, cause, "Delete it first")
    with ExitStack() as stack:
        with rows.steady():
            plan = PrunePlan(rows, path, policy, check_in, stack)
        yield plan


class PrunePlan:
    def __init__(
        self,
        rows: Rows,
        path: bytes,
        policy: Policy,
        check_in: Callable[[], None],
        stack: ExitStack,
    ) -> None:
        def new_set() -> DiskSet:
            return stack.enter_context(closing(DiskSet()))

        self.rows, self.path, self.policy, self.head = rows, path, policy, rows.head()
        self.check_in = check_in
        self.has_erased = False
        self._nodes = new_set()  # All that are in the plan's logs.
        self._files = new_set()  # Those that the logs end in.
        self._kept = new_set()  # Versions that the policy keeps.
        self._shared = new_set()  # Nodes in logs outside the plan.
        self._read_paths, self._related_paths = new_set(), new_set()
        self._outer_paths = new_set()  # The related paths that were read, and so taken off.
        # With these, a file that had many names is not gone through for each of them.
        self._passed = new_set()  # Entries whose chains were followed back.
        self._noted = new_set()  # Nodes whose other names are among the related paths.
        self.purged = new_set()
        for log in logs_below(rows, path, policy.scratch_only):
            check_in()
            if self._covers(log):
                self._take(log)
        if path != b"/":
            self._note_heirs()
        while related := self._related_paths.pop():
            if self._read_paths.add(related):
                self._outer_paths.add(related)
                self._leave(_log_at(rows, related))

    def losses(self) -> Iterator[Loss]:
        with self.rows.steady():
            spared = Spared(self.rows, self.policy.everywhere)
        staying = lru_cache(_DATABASES)(partial(self._staying, spared))
        for node in self._nodes:
            self.check_in()
            if self._is_kept_whole(node):
                continue
            with self.rows.steady():  # Not across the yield: the caller commits in between.
                unwanted = list(self._unwanted(node))
                if scratch := self.policy.scratch_only:
                    unwanted = [version for version in unwanted if scratch.made(version)]
                if unwanted and not self.policy.everywhere:
                    unwanted = self._no_database_needs(unwanted, staying)
                lost = [version for version in unwanted if version not in spared]
            if unwanted:
                yield Loss(node, lost, len(unwanted) - len(lost))

    def operations(self, time: int) -> Iterator[Operation]:
        versions = ((v.node, v.number) for loss in self.losses() for v in loss.versions)
        for some in batches(versions):
            self.has_erased = True
            yield Erase(time, some, self.policy.everywhere)
        for nodes in batches(self.purged):
            self.has_erased = True
            yield Purge(time, nodes)

    def decides_on(self, node: NodeId) -> bool:
        """Whether it is in this plan's logs, and in no other."""
        return node in self._nodes and node not in self._shared

    def logs(self) -> Iterator[Log]:
        """As they are now, all that may hold a node that this plan decides on, or rest on one."""
        rows, only = self.rows, self.policy.scratch_only
        own = logs_below(rows, self.path, only)
        if self.path == b"/" and not only:
            return own
        outer = (_log_at(rows, path) for path in self._outer_paths)
        heirs = (log for path in _moved_heirs(rows) for log in logs_below(rows, path))
        return _with_sequels(rows, (log for logs in (own, outer, heirs) for log in logs))

    def _is_kept_whole(self, node: NodeId) -> bool:
        return node in self._shared and node not in self._files

    def _no_database_needs(
        self, versions: list[Version], staying: Callable[[NodeId], list[_Span]]
    ) -> list[Version]:
        """Leave out each version of a log that lay beside a version of its database that stays."""
        stays = list(groups.databases_ever(self.rows, versions[0].node))

        def is_needed(version: Version) -> bool:
            end = erasing.replaced_at(self.rows, version)
            return any(
                _overlaps(staying(stay.node), max(stay.since, version.seq), min(stay.until, end))
                for stay in stays
            )

        return [version for version in versions if not is_needed(version)] if stays else versions

    def _staying(self, spared: Spared, database: NodeId) -> list[_Span]:
        """When the versions that this plan leaves to a database were current, in order."""
        going = set()
        if database in self._nodes and not self._is_kept_whole(database):
            going = {each.number for each in self._unwanted(database) if each not in spared}
        versions = self.rows.versions(database)
        ends = [*(version.seq for version in versions[1:]), LIVE]
        return [
            (version.seq, end)
            for version, end in zip(versions, ends, strict=False)
            if version.content and version.number not in going and groups.may_be_database(version)
        ]

    def _covers(self, log: Log) -> bool:
        if not (self.policy.deleted_only and log.holders):
            return bool(log.holders)
        if log.trashed:  # A folder may have had its name since.
            return self._is_old(log.trashed.seq)
        return not log.is_live and self._is_old(log.holders[-1].until)

    def _take(self, log: Log) -> None:
        self._read_paths.add(log.path)
        chain = self._chain_to_read(log)
        self._nodes.update(entry.node for entry in chain)
        self._note_other_names(log, chain)
        if log.file is None:
            return
        self._nodes.add(log.file)
        self._files.add(log.file)
        keep = self.policy.keep
        if log.trashed and not keep:
            if self._is_old(log.trashed.seq):
                self.purged.add(log.file)
            else:
                keep = 1
        if keep:
            history = version_log.of_chain(self.rows, chain)
            newest = [each for each in history if each.number > history[-1].number - keep]
            self._kept.update(_key(each.version) for each in newest)
            if log.trashed and log.trashed.node.version:  # The log may show an equal, earlier one.
                self._kept.add(_key(self.rows.version(log.file, log.trashed.node.version)))

    def _leave(self, log: Log) -> None:
        chain = self._chain_to_read(log)
        self._note_other_names(log, chain)
        if self.policy.everywhere and (item := log.trashed) and item.node.id in self._nodes:
            # A link or an empty file has no version to lose, which takes others out of the trash.
            self.purged.update(() if item.node.version else [item.node.id])
        if log.file is None or self.policy.everywhere:
            return
        self._shared.update(entry.node for entry in chain)
        # One of the plan's files may have begun here, and been moved.
        moved = {entry.node for entry in chain if entry.node in self._files} - {log.file}
        if moved and not is_within(log.path, self.path):
            history = (each.version for each in version_log.of_chain(self.rows, chain))
            self._kept.update(_key(version) for version in history if version.node in moved)

    def _note_heirs(self) -> None:
        """A log can show files that never had its name, if a folder above them had."""
        for top in _moved_heirs(self.rows):
            for log in () if is_within(top, self.path) else logs_below(self.rows, top):
                self.check_in()
                if any(entry.node in self._nodes for entry in log.chain()):
                    self._related_paths.add(log.path)

    def _chain_to_read(self, log: Log) -> Chain:
        """A log that ends in no file keeps nothing, so what another such has shown is left out."""
        if log.file is not None:
            return log.chain()
        chain: Chain = []
        for piece in log.chains.pieces(log.holders):
            chain += piece
            if not self._passed.add(piece[0].node + piece[0].since.to_bytes(8)):
                break
        return chain

    def _note_other_names(self, log: Log, chain: Chain) -> None:
        name, places = paths.split(log.path)[1], set[tuple[NodeId, bytes]]()
        for node in {entry.node for entry in chain}:
            if node not in self._noted:
                others = [
                    (entry.parent, entry.name)
                    for entry in past.entries_ever(self.rows, node)
                    if entry.name != name or entry.parent not in log.folders
                ]
                places.update(others)
                self._noted.update([node] if others else ())
        folders = {parent: scans.last_path(self.rows, parent) for parent in dict(places)}
        self._related_paths.update(
            paths.join(folder, other) for parent, other in places if (folder := folders[parent])
        )

    def _unwanted(self, node_id: NodeId) -> Iterator[Version]:
        policy, versions = self.policy, self.rows.versions(node_id)
        for version, following in zip(versions, [*versions[1:], None], strict=False):
            if version.content is None or _key(version) in self._kept:
                continue
            if following:
                ended = following.seq
            elif (node := self.rows.node(node_id)).links:
                continue
            else:
                ended = node.since
            if self._is_old(ended if policy.whole_moments else version.seq) and ended <= self.head:
                yield version

    def _is_old(self, seq: int) -> bool:
        return seq <= self.policy.upto


def _with_sequels(rows: Rows, logs: Iterable[Log]) -> Iterator[Log]:
    """Each once, and then those of all paths to which anything was moved from one of them."""
    with ExitStack() as stack:
        read, waiting, followed = (stack.enter_context(closing(DiskSet())) for _ in range(3))
        while True:
            for log in logs:
                if read.add(log.path):
                    waiting.update(_targets(rows, log.holders))
                    yield log
            if not (top := waiting.pop()):
                return
            logs = logs_below(rows, top) if followed.add(top) else ()


def _targets(rows: Rows, holders: Chain) -> Iterator[bytes]:
    for entry in holders:
        moved = entry.until < LIVE and past.entry_opened(rows, entry.node, entry.until)
        if moved and (above := scans.last_path(rows, moved.parent)):
            yield paths.join(above, moved.name)


def _moved_heirs(rows: Rows) -> set[bytes]:
    """The paths, old and new, at which a moved folder's past meets that of another folder.

    Once it has taken over a name, all its later paths count. What parts it from the earlier
    holders of that name may be forgotten.
    """
    found = set()
    for folder in past.moved_folders(rows):
        chains, known, took_over = Chains(rows), dict[int, bool](), False
        for entry in past.entries_ever(rows, folder):
            above = scans.last_path(rows, entry.parent) or b"/"
            holders = chains.holders(chains.of(above), entry.name)
            took_over = took_over or any(each.node != folder for each in holders[:1])
            if took_over or _has_others(chains.pieces(holders), folder, known):
                found.add(paths.join(above, entry.name))
    return found


def _has_others(pieces: Iterable[Chain], folder: NodeId, known: dict[int, bool]) -> bool:
    """`known` has the answer for what came before a seq, so no name is followed back twice."""
    walked, answer = [], False
    for piece in pieces:
        if answer := any(each.node != folder for each in piece):
            break
        if (since := piece[0].since) in known:
            answer = known[since]
            break
        walked.append(since)
    known.update(dict.fromkeys(walked, answer))
    return answer


def _overlaps(spans: list[_Span], start: int, end: int) -> bool:
    begun = bisect_left(spans, (end, 0))
    return start < end and begun > 0 and spans[begun - 1][1] > start


def _key(version: Version) -> bytes:
    return version.node + version.number.to_bytes(8)


def batches(items: Iterable[T]) -> Iterator[tuple[T, ...]]:
    rest = iter(items)
    while batch := tuple(islice(rest, _AT_ONCE)):
        yield batch
