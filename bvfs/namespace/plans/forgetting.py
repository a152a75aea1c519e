"""The plan that forgets what a prune has left with no use: names, nodes, stubs and their changes.

A node goes as a whole, and one that stays keeps all its names. Each step leaves a sound catalog,
so the order matters: numbers are pinned before versions go, and a folder goes after its contents.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import lru_cache
from itertools import chain, islice, pairwise
from typing import TypeVar

from bvfs.catalog import past, scans
from bvfs.catalog.spill import DiskSet
from bvfs.catalog.tables import erasing, forks, gaps, journal, remains, snapshots
from bvfs.model.activities import held_by
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.operations import Forget, Forgotten, LogNumbers, Spent, decode
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.records import Entry
from bvfs.namespace import paths
from bvfs.namespace.history import trash, version_log
from bvfs.namespace.history.chains import Chain, Chains, pin_of
from bvfs.namespace.plans.merge.trees import heirs
from bvfs.namespace.plans.pruning import Log, PrunePlan
from bvfs.namespace.plans.ties import Ties
from bvfs.namespace.rules.forgetting import Retained
from bvfs.namespace.scratch import CACHE_TAG, Scratch

T = TypeVar("T")
_NODES, _ROWS = 25, 100  # To a step. A mount answers nothing while it applies one.
_ID_BYTES = 16
_FEW_NAMES = 10


def phases(
    pruned: PrunePlan, time: int, scratch: Scratch, upto: int = LIVE
) -> Iterator[Iterator[Forget]]:
    """The plan's rows must show its erasures, and each phase before the next is asked for.

    There are none if there is nothing to forget. No change after `upto` is touched.
    """
    with ExitStack() as stack:
        with pruned.rows.steady():
            plan = _ForgetPlan(pruned, time, scratch, upto, stack)
        if plan.has_work:
            yield plan.removals()
            yield plan.tidying()


class _ForgetPlan:
    def __init__(
        self, pruned: PrunePlan, time: int, scratch: Scratch, upto: int, stack: ExitStack
    ) -> None:
        def new_set() -> DiskSet:
            return stack.enter_context(closing(DiskSet()))

        rows, policy = self._rows, self._policy = pruned.rows, pruned.policy
        self._pruned, self._check_in, self._head = pruned, pruned.check_in, rows.head()
        self._scratch, self._limit = scratch, upto
        # The report of a run, and its rollback, need all since its start.
        holds = (each.seq for each in snapshots.every(rows) if held_by(each.name) is not None)
        self._upto = min(upto, policy.upto, pruned.head, *holds)
        self._step = Forget(time, self._upto, policy.everywhere, policy.scratch_only is not None)
        self._retained = Retained(rows, self._upto)
        self._in_scratch = lru_cache(1000)(self._lies_in_scratch)
        self._going, self._thinned, self._kept = new_set(), new_set(), new_set()
        self._last = new_set()  # Folders and their cache tags, by depth.
        self._seqs = new_set()  # Each a node that goes, and the seq of one of its changes.
        self._changes, self._touched = new_set(), new_set()
        self._logs, self._of_scratch = new_set(), new_set()
        self._stray = new_set()  # Scratch among other work.
        self._ties = Ties(rows, self._goes, new_set())
        self._horizon = self._new_horizon()
        folders = self._find_nodes()
        self._find_stubs()
        self._keep_kin()
        if any(chain(self._going, self._thinned, folders)):
            self._read_logs(set(folders))
        for folder in folders:
            if all(self._goes(entry.node) for entry, _ in past.entries_with_kinds(rows, folder)):
                self._going.add(folder)
        has_rows = any(self._thinned) or any(map(self._goes, self._going))
        self.has_work = self._read_journal(has_rows) or has_rows

    def _new_horizon(self) -> int:
        policy = self._policy
        is_partial = policy.keep or policy.deleted_only or policy.scratch_only or policy.everywhere
        if is_partial or self._pruned.path != b"/" or self._upto < 2:
            return 0
        known = journal.forgotten(end := self._rows.change(self._upto))
        return known.first if known and end.seq > self._upto else self._upto

    def _find_nodes(self) -> list[NodeId]:
        """Returns the folders that go if all in them does, the deepest first."""
        rows, folders = self._rows, []
        for node, is_folder in remains.emptied(rows, self._upto):
            self._check_in()
            entries = past.entries_ever(rows, node)
            if not (self._is_ours(node) if is_folder else self._is_spent(node, entries)):
                continue
            if self._retained.needs(node, entries, self._policy.everywhere):
                continue
            if all(map(self._is_scratch, entries)):
                self._of_scratch.update([node])
                self._stray.update([] if all(map(self._is_in_scratch, entries)) else [node])
            elif self._policy.scratch_only:
                continue
            if entries[-1].name == CACHE_TAG and not self._may_untag(entries[-1]):
                continue
            if is_folder:
                folders.append((self._depth(node), node))
            else:
                self._going.add(node)
        return [folder for _, folder in sorted(folders, reverse=True)]

    def _may_untag(self, tag: Entry) -> bool:
        """While its folder stays, only the tag says that the past of that was scratch."""
        folder = self._rows.node(tag.parent)
        return not self._policy.scratch_only or (not folder.links and folder.since <= self._upto)

    def _depth(self, node: NodeId) -> int:
        return len(paths.parts(scans.last_path(self._rows, node) or b""))

    def _is_spent(self, node: NodeId, entries: list[Entry]) -> bool:
        """A link or an empty file has no version to lose, so it stays in the trash until purged."""
        if not self._pruned.decides_on(node):
            return False
        if self._rows.node(node).version or erasing.purged_after(self._rows, node, 0):
            return True
        last = entries[-1]
        item = trash.find(self._rows, (last.parent,), last.name)[1]
        return not self._policy.keep and not (item and item.node.id == node)

    def _is_ours(self, folder: NodeId) -> bool:
        rows, top = self._rows, self._pruned.path
        path = scans.last_path(rows, folder)
        if top != b"/" and paths.below(top, path) is None:
            return False
        if self._policy.keep and not remains.has_held_names(rows, folder):
            return False
        # Files' pasts may lead through a folder that took over one name, and left for another.
        left = past.entries_ever(rows, folder)[:-1]
        return all(self._is_first(entry) for entry in left)

    def _is_first(self, entry: Entry) -> bool:
        return past.holders(self._rows, entry.parent, entry.name, 1) == [entry]

    def _lies_in_scratch(self, folder: NodeId, seq: int) -> bool:
        path = paths.path_of(self._rows, folder, seq)
        return bool(path and self._scratch.covers(path, seq))

    def _is_in_scratch(self, entry: Entry) -> bool:
        """The first answer is shared by all the names of a folder that was never moved."""
        names = past.entries_ever(self._rows, entry.parent)
        if len(names) == 1 and self._in_scratch(entry.parent, names[0].since):
            return True
        return self._in_scratch(entry.parent, entry.since)

    def _is_scratch(self, entry: Entry) -> bool:
        if self._is_in_scratch(entry):
            return True
        rows = self._rows
        folder = paths.path_of(rows, entry.parent, entry.since)
        if not folder:
            return False
        node, path = rows.node(entry.node), paths.join(folder, entry.name)
        seq = trash.last_whole(rows, node) if node.is_folder else entry.since
        return self._scratch.matches(path, node, seq)

    def _find_stubs(self) -> None:
        for node in remains.with_many_stubs(self._rows):
            self._check_in()
            if self._pruned.decides_on(node) and self._stubs_of(node):
                self._thinned.add(node)

    def _stubs_of(self, node: NodeId) -> list[int]:
        rows = self._rows
        if self._policy.scratch_only and not all(map(self._is_scratch, rows.entries_ever(node))):
            return []
        inner = remains.inner_stubs(rows, node)
        return [number for number, (_, ended) in inner.items() if ended <= self._upto]

    def _keep_kin(self) -> None:
        """A merge finds its origin by the folders that followed it, and files by their twins."""
        for fork in self._retained.forks:
            self._kept.update(heirs(self._rows, fork.origin, self._head))
            self._kept.update(chain.from_iterable(forks.twins(self._rows, fork.node)))

    def _goes(self, node: NodeId) -> bool:
        return node in self._going and node not in self._kept

    def _read_logs(self, folders: set[NodeId]) -> None:
        def may_go(node: NodeId) -> bool:
            return node in folders or node in self._going

        @lru_cache(1000)
        def folder_may_turn(path: bytes) -> bool:
            return Chains(self._rows).folder_rests_on(path, may_go)

        def may_turn(log: Log, whole: Chain) -> bool:
            has_sources = len(whole) > len(log.holders)
            if has_sources and log.chains.rests_on(log.holders, may_go):
                return True
            return folder_may_turn(paths.split(log.path)[0])

        for log in self._pruned.logs():
            self._check_in()
            if log.file is None and not self._may_change(log):
                self._ties.note(log.holders, may_go)
                continue
            self._ties.note(whole := log.chain(), may_go)
            if all(self._goes(entry.node) for entry in whole):
                continue
            goes = may_go if log.file else self._goes  # A folder may have had a file's name.
            loses = any(goes(entry.node) or entry.node in self._thinned for entry in whole)
            if loses or (log.file and (may_turn(log, whole) or self._borrows(log, whole))):
                self._pin(log, whole)

    def _borrows(self, log: Log, whole: Chain) -> bool:
        """Whether its numbers are pinned to the end of another log, which may be pinned anew."""
        own = {(each.parent, each.name) for each in log.holders if each.moved == LIVE}
        if all((each.parent, each.name) in own for each in whole):
            return False
        pin = pin_of(self._rows, whole)
        return pin is not None and (pin.parent, pin.name) not in own

    def _may_change(self, log: Log) -> bool:
        """Of a name that was only passed through. A file may have had thousands."""
        nodes = {entry.node for entry in log.holders}
        staying = [node for node in nodes if not self._goes(node)]
        changes = len(staying) < len(nodes) or any(node in self._thinned for node in staying)
        few = (len(self._rows.entries_ever(node)) <= _FEW_NAMES for node in staying)
        return changes and any(few)

    def _pin(self, log: Log, whole: Chain) -> None:
        """What leads from the versions that stay to their path stays too."""
        history = version_log.of_chain(self._rows, whole)
        has_past = False
        for entry, following in pairwise(whole):
            is_move = (entry.parent, entry.name) != (following.parent, following.name)
            if has_past and is_move and entry.node == following.node:
                self._kept.add(entry.node)
            has_past = has_past or not self._goes(entry.node)
        # An entry ends only the log of the path at which its folder ended up.
        own = (e for e in reversed(log.holders) if e.moved == LIVE and e.parent in log.folders)
        last = next((entry for entry in own if log.file or not self._goes(entry.node)), None)
        if not (history and last):
            return
        if log.file:
            self._kept.update([last.node, history[-1].version.node])
        shown = [each for each in history[:-1] if each.version.content] + history[-1:]
        numbers = tuple((number, v.node, v.number, v.seq) for number, v in shown)
        pin = LogNumbers(last.node, last.parent, last.name, self._head, numbers)
        self._logs.add(to_bytes(pin))

    def _read_journal(self, has_rows: bool) -> bool:
        """Returns whether it has something to lose besides the traces of earlier forgetting."""
        rows, worth_it = self._rows, False
        horizon = max(self._horizon, gaps.horizon(rows))
        if not (has_rows or self._horizon or self._pruned.has_erased):
            return False
        for seq, node in journal.nodes_changed(rows, 1, min(self._head, self._limit)):
            self._check_in()
            if has_rows and node in self._going:
                self._seqs.update([node + seq.to_bytes(8)])
            if node == ROOT or seq < self._horizon:
                change = rows.change(seq)
                kind = type(decode(change.operation))
                if self._retained.may_lose(change, horizon) and kind is not Forgotten:
                    self._changes.update([seq.to_bytes(8)])
                    worth_it = worth_it or kind is not Forget
        return worth_it

    def removals(self) -> Iterator[Forget]:
        step, rows = self._step, self._rows
        for logs in _batches(map(from_bytes, self._logs), _NODES):
            yield step._replace(logs=logs)
        if self._horizon:
            self._changes.add(max(gaps.horizon(rows) - 1, 0).to_bytes(8))
            yield step._replace(horizon=self._horizon)
        stubs = ((node, n) for node in self._thinned for n in self._steadily(self._stubs_of, node))
        for some in _batches(stubs, _ROWS):
            yield step._replace(stubs=some)
        for nodes in _batches(self._in_order(), _NODES):
            yield step._replace(nodes=nodes)

    def _steadily(self, read: Callable[[NodeId], T], node: NodeId) -> T:
        with self._rows.steady():
            return read(node)

    def _in_order(self) -> Iterator[Spent]:
        """A cache's tag goes just before its folder, which would be no scratch without it."""
        for node in self._going:
            self._check_in()
            entries = past.entries_ever(self._rows, node)
            if node in self._kept or not entries:
                continue
            if entries[-1].name == CACHE_TAG or self._rows.node(node).is_folder:
                self._last.add((LIVE - self._depth(node)).to_bytes(8) + node)
            else:
                yield self._removal(node, entries)
        for key in self._last:
            entries = past.entries_ever(self._rows, node := key[8:])
            if entries:
                yield self._removal(node, entries)

    def _removal(self, node: NodeId, entries: list[Entry]) -> Spent:
        """Scratch leaves no mark in the listing of a folder of other work, nor does a secret."""
        self._touched.update(entry.parent for entry in entries)
        keys = self._seqs.between(node, node + b"\xff" * 8)
        seqs = tuple(sorted(int.from_bytes(key[_ID_BYTES:]) for key in keys))
        is_scratch = node in self._of_scratch
        cuts_listing = not self._policy.everywhere and node not in self._stray
        in_group = not is_scratch and any(map(self._ties.is_in_group, entries))
        return Spent(node, seqs, is_scratch, cuts_listing, self._ties.meetings(node), in_group)

    def tidying(self) -> Iterator[Forget]:
        """What can be joined shows only once the ranges of the journal are."""
        tree = gaps.of_tree(self._rows)
        for gap in tree if self._horizon else ():
            self._changes.update(seq.to_bytes(8) for seq in remains.closings_in(self._rows, gap))
        for seqs in _batches(map(int.from_bytes, self._changes), _ROWS):
            yield self._step._replace(changes=seqs)
        if self._horizon:
            self._touched.update(remains.with_rows_before(self._rows, self._horizon))
        for folds in _batches(self._folds(tree), _NODES):
            yield self._step._replace(folds=folds)

    def _folds(self, tree: list[gaps.Span]) -> Iterator[tuple[NodeId, int]]:
        for node in self._touched:
            self._check_in()
            after, has_gaps = 0, bool(gaps.joinable(self._rows, node))
            while after < LIVE:
                runs, end = remains.foldable(self._rows, node, after, tree)
                if runs or has_gaps:
                    yield node, after
                after, has_gaps = end, False


def _batches(items: Iterable[T], size: int) -> Iterator[tuple[T, ...]]:
    rest = iter(items)
    while batch := tuple(islice(rest, size)):
        yield batch
