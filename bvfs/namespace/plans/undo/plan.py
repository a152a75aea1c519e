"""The plan that takes back one activity, and keeps all other work.

It is a merge, from the state after the activity to the state before it, into the present.
"""

import errno
from collections.abc import Collection, Iterator, Sequence

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities, activity_order, journal
from bvfs.catalog.tables.journal import Tear
from bvfs.model.activities import SHORT_DIGITS, spelled
from bvfs.model.errors import AboutPath, BvfsError, PlainError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Operation
from bvfs.namespace import git, groups, paths
from bvfs.namespace.plans.merge.outcome import Conflict
from bvfs.namespace.plans.merge.plan import MergedPath
from bvfs.namespace.plans.merge.values import ContentAccess, StoreText, ValueMerger
from bvfs.namespace.plans.undo import marks
from bvfs.namespace.plans.undo.contents import Contents
from bvfs.namespace.plans.undo.draft import UndoDraft
from bvfs.namespace.plans.undo.phases import Trail
from bvfs.namespace.plans.undo.repositories import collected_objects, only_refreshes
from bvfs.namespace.plans.undo.reversal import SIDES, Reversal
from bvfs.namespace.plans.undo.steps import UndoSteps
from bvfs.namespace.scratch import Scratch

_VERSION_PRUNED = "its earlier version was pruned"
_SCRATCH_PRUNED = "the past of scratch was pruned"


class Undo:
    """Making one changes nothing. Its paths start at the vault's root, and so do those of `only`.

    Scratch never stands in the way: where it is in conflict, pruned, or among the `busy` nodes, it
    is `left` as it is. With `lenient`, so is every other file. Otherwise a pruned file raises.
    A repository with a conflict is always left whole. The activities `along_with` it are taken
    back as if they were part of it.
    """

    def __init__(
        self,
        rows: Rows,
        activity: int,
        content: ContentAccess,
        scratch: Scratch,
        only: Sequence[bytes] = (),
        *,
        busy: Collection[NodeId] = (),
        lenient: bool = False,
        along_with: Collection[int] = (),
    ) -> None:
        self._rows, self._scratch, self._only = rows, scratch, only
        self._busy, self._lenient = busy, lenient
        self._stretches = activities.stretches(rows, activity)
        if not self._stretches:
            cause = f"There is no activity {spelled(activity)}"
            raise PlainError(errno.ENOENT, cause, hint="List them with `bvfs timeline`")
        self.activity = self._stretches[-1].by
        more = (each for other in along_with for each in activities.stretches(rows, other))
        self._stretches = sorted([*self._stretches, *more])
        whole = activity, *along_with
        self.is_incomplete = False  # Whether some of its files are forgotten, and cannot return.
        for each in whole:
            for part in (each, *activity_order.tries_to_undo(rows, each)):
                if activities.exists(rows, part):
                    self.is_incomplete |= journal.require_within(rows, part, Tear.FILES)
        self._lacks_scratch = any(journal.lacks_scratch(rows, each) for each in whole)
        self._contents = Contents(rows, content)
        self._trail = Trail(rows, self._stretches, self._contents)
        phases = self._trail.phases
        self._phases = [collected_objects(rows, phases, self._contents), *phases]
        self._left: set[bytes] = set()
        self.why_left: dict[bytes, str] = {}
        self.conflicts: list[Conflict] = []
        self._settle()
        self.left = sorted(self.why_left)
        self._labels = marks.old_labels(rows, self._trail.labels, self._wants_node)
        self._bases = [] if only else list(marks.old_bases(rows, self._trail.merges))
        own = sum(each.last - each.first + 1 for each in self._stretches)
        self._is_alone = own == rows.head() - self._stretches[0].first + 1

    def _settle(self) -> None:
        """Plan, leave out what stands in the way and may be left, and plan again."""
        in_repositories: set[Conflict] = set()
        while True:
            conflicts, pruned = self._attempt()
            obstacles = {c.path: f"it conflicts with other work ({c.reason})" for c in conflicts}
            obstacles |= dict.fromkeys(pruned, _VERSION_PRUNED)
            obstacles |= dict.fromkeys(self._steps.paths_lost(self._busy), "it is open for writing")
            left = {path for path in obstacles if self._lenient or self._is_scratch(path)}
            if needed := sorted(pruned - left):
                raise self._pruned(needed)
            whole = {c for c in conflicts if c.path not in left and git.split(c.path)}
            in_repositories |= whole
            units = {_unit(path) for path in (*left, *(c.path for c in whole))}
            self.why_left |= {path: obstacles[path] for path in left}
            if units <= self._left:
                self.conflicts = sorted(conflicts | in_repositories)
                if pruned:
                    raise self._pruned(sorted(pruned))
                return
            self._left |= units

    def _attempt(self) -> tuple[set[Conflict], set[bytes]]:
        draft = UndoDraft(self._rows, self._contents)
        conflicts, pruned = set(), set()
        for phase in reversed(self._phases):
            self._contents.missed.clear()
            reversal = Reversal(phase, draft, self._wants)
            conflicts.update(reversal.conflicts)
            pruned.update(reversal.pruned)
        self._steps = UndoSteps(draft)
        has_copies = bool(pruned)  # A file that could not be merged got one, which is no more loss.
        for node, state in self._steps.states.items():
            if self._contents.is_pruned(state.content) and (draft.real(node) or not has_copies):
                pruned.update(map(draft.path, draft.places(node)))
        return conflicts, pruned

    def _wants(self, known_as: list[bytes]) -> bool:
        if self._left and not self._left.isdisjoint(map(_unit, known_as)):
            return False
        is_asked_for = not self._only or any(
            paths.below(top, path) is not None or _database(top) == _database(path)
            for top in self._only
            for path in known_as
        )
        if is_asked_for and self._lacks_scratch and any(map(self._is_scratch, known_as)):
            self.why_left[known_as[0]] = _SCRATCH_PRUNED
            return False
        return is_asked_for

    def _wants_node(self, node: NodeId) -> bool:
        return self._wants(paths.paths_of(self._rows, node))

    def _is_scratch(self, path: bytes) -> bool:
        return any(self._scratch.covers(path, seq) for seq in self._moments())

    def _moments(self) -> tuple[int, int, int]:
        return self._stretches[0].first - 1, self._stretches[-1].last, self._rows.head()

    def _pruned(self, lost: list[bytes]) -> BvfsError:
        lead = f"Activity {spelled(self.activity.id)[:SHORT_DIGITS]} cannot be undone"
        lead += ": the versions that it needs of "
        rest = (f" and {len(lost) - 1:,} more" if lost[1:] else "") + " were pruned"
        return AboutPath(errno.ENODATA, lead, lost[0], rest, "Take back other paths with --only")

    @property
    def left_as_pruned(self) -> set[bytes]:
        """Those of `left` that have lost the past which they would go back to."""
        reasons = _VERSION_PRUNED, _SCRATCH_PRUNED
        return {path for path, why in self.why_left.items() if why in reasons}

    @property
    def is_empty(self) -> bool:
        return self._steps.is_empty and not (self._labels or self.conflicts)

    @property
    def is_refresh(self) -> bool:
        """Whether the activity only refreshed git's index, as a shell's prompt may."""
        rows, phases = self._rows, self._trail.phases
        return not self._labels and all(only_refreshes(rows, p, self._contents) for p in phases)

    def knows(self, top: bytes) -> bool:
        """Whether a path is there now, was there around the activity, or is part of the undo."""
        if any(paths.find_known(self._rows, top, seq) for seq in self._moments()):
            return True
        planned = *(path for path, _ in self.changes()), *(each.path for each in self.conflicts)
        return any(paths.below(top, path) is not None for path in (*planned, *self.left))

    def changes(self) -> list[MergedPath]:
        return self._steps.changes(ValueMerger(self._contents.access, SIDES))

    def operations(self, time: int, store: StoreText) -> list[Operation]:
        """A changed file is as new as the undo, so that `make` sees it.

        If nothing else has happened since the activity began, nothing can have been made from the
        file, and it gets its old time back.
        """
        return list(self._operations(time, store))

    def _operations(self, time: int, store: StoreText) -> Iterator[Operation]:
        # Labels go first, so that a file that returns inherits them as they should be.
        yield from (op._replace(time=time) for op in self._labels)
        yield from self._steps.operations(time, store, old_times=self._is_alone)
        yield from (op._replace(time=time) for op in self._bases)


def _database(path: bytes) -> bytes:
    return groups.database_name(path) or path


def _unit(path: bytes) -> bytes:
    """The path that stands for a file's whole group."""
    repository = git.split(path)
    return repository[0] if repository else _database(path)
