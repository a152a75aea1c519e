"""A run of `bvfs exec`: holding its start, and telling its changes from others'."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import takewhile
from typing import NamedTuple

from bvfs.catalog.tables import activities, snapshots
from bvfs.commands.undo import ActivityUndo
from bvfs.content.reader import same_bytes
from bvfs.control.session import Session
from bvfs.folder import holds
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.operations import DropSnapshot, TakeSnapshot
from bvfs.namespace import git, paths
from bvfs.namespace.history.diff import Difference, Pair, differences_of
from bvfs.namespace.history.effects import Covers, Effect
from bvfs.protocol.replica_state import is_guest


def hold(session: Session, name: str) -> int | None:
    """Returns the seq that it keeps. A guest may take no snapshot, so a guest's run has no hold."""
    if not is_guest(session.rows):
        session.apply([TakeSnapshot(time.time_ns(), name)])
    taken = snapshots.find(session.rows, name)
    return taken.seq if taken else None


def let_go(session: Session, name: str) -> None:
    if snapshots.find(session.rows, name):
        session.apply([DropSnapshot(time.time_ns(), name)])


def let_go_of_abandoned(session: Session) -> None:
    with suppress(BvfsError, OSError):  # They only keep more of the past, and can wait.
        for name in holds.abandoned(session.folder, session.rows):
            let_go(session, name)


def makes_git_run_code(path: bytes) -> bool:
    """`git init` writes the samples, and git runs none of them."""
    return git.part_of(path) is git.GitPart.CODE and not path.endswith(b".sample")


class OthersChange(NamedTuple):
    by: Activity
    difference: Difference


class RunEffect:
    """What happened below `top` after the seq `before`. Use it while the rows are steady.

    `own` has the run's activity, and then those of any `bvfs exec` inside it. Scratch and `.git`
    are left out unless `everything` is asked for, but git's hooks and config never are.
    """

    def __init__(
        self, session: Session, top: bytes, own: Sequence[int], before: int, everything: bool
    ) -> None:
        self._session, self._rows, self._top, self._before = session, session.rows, top, before
        self._own, self._skip = own, session.skip_below(top, everything)
        self.effects = [
            Effect(self._rows, each) for each in own if activities.exists(self._rows, each)
        ]
        found = [self._parted(effect) for effect in self.effects]
        self.changes = self._differences(self._joined([shown for shown, _ in found]))
        unshown = differences_of(self._rows, self._joined([rest for _, rest in found]))
        self.left_out = len({path for each in unshown for path in (each.path, each.old_path)})

    @cached_property
    def outside(self) -> int:
        """How many paths it changed in the rest of the vault."""
        changed = {pair.path for effect in self.effects for pair in effect.everywhere()}
        return sum(paths.below(self._top, path) is None for path in changed)

    def others(self) -> Iterator[OthersChange]:
        """Oldest activity first."""
        meanwhile = takewhile(lambda s: s.last > self._before, activities.newest_first(self._rows))
        for activity in reversed(dict.fromkeys(stretch.by.id for stretch in meanwhile)):
            if activity not in self._own:
                effect = Effect(self._rows, activity, self._before + 1)
                for difference in self._differences(self._parted(effect)[0]):
                    yield OthersChange(effect.activity, difference)

    def undo(self) -> ActivityUndo | None:
        """It leaves what is in conflict, open or pruned, and what lies outside `top`."""
        if not self.effects:
            return None
        first, *inner = (effect.activity.id for effect in self.effects)
        only = [self._top] if self.outside else []
        return ActivityUndo(self._session, first, only, lenient=True, along_with=inner)

    def _parted(self, effect: Effect) -> tuple[list[Pair], list[Pair]]:
        """The pairs to show, and those to leave out."""
        covers, shown, rest = Covers(effect, self._top, self._skip), list[Pair](), list[Pair]()
        for pair in effect.everywhere(self._top):
            if (path := paths.below(self._top, pair.path)) is not None:
                is_shown = makes_git_run_code(pair.path) or not covers.of(pair)
                (shown if is_shown else rest).append(pair._replace(path=path))
        return shown, rest

    def _joined(self, of_each: list[list[Pair]]) -> list[Pair]:
        """A path that several of the run's activities changed is compared from start to end."""
        by_path = defaultdict[bytes, list[Pair]](list)
        for pairs in of_each:
            for pair in pairs:
                by_path[pair.path].append(pair)

        def whole(path: bytes) -> Pair:
            seqs = self._before, self._rows.head()
            return Pair(
                path, *(paths.find(self._rows, paths.join(self._top, path), s) for s in seqs)
            )

        return [whole(path) if pairs[1:] else pairs[0] for path, pairs in sorted(by_path.items())]

    def _differences(self, pairs: list[Pair]) -> list[Difference]:
        top, same = self._top, partial(same_bytes, self._session.reader)
        return [
            d._replace(path=paths.relative(top, d.path), old_path=paths.relative(top, d.old_path))
            for d in differences_of(self._rows, pairs, same)
        ]
