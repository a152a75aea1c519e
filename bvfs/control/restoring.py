"""Taking a path back to a seq or a version, or out of the trash, through a session."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bvfs.control.session import Session
from bvfs.model.progress import SILENT, Progress
from bvfs.namespace import history, paths
from bvfs.namespace.chains import node_at
from bvfs.namespace.diff import Side
from bvfs.namespace.moments import Moment, did_not_exist
from bvfs.namespace.restore import folders, tree, undelete, version
from bvfs.namespace.restore.databases import Databases
from bvfs.namespace.restore.erased import Erased
from bvfs.namespace.restore.plan import Plan, Spare, sparing
from bvfs.namespace.scratch import Scratch


class GoingBack:
    """Make it while the session's rows are steady. `plan` tells what `apply` will change."""

    def __init__(self, session: Session, path: bytes, seq: int, spare: Spare) -> None:
        self._session = session
        self.then = Side(node_at(session.rows, path, seq), seq)
        self.erased = Erased(
            session.rows, path, seq, Scratch(session.rows, session.settings.scratch)
        )
        self._databases = Databases(session.rows, seq, session.reader.stream)
        whole = self._databases.sparing_whole(path, lambda p: spare(p) or self.erased.spare(p))
        self._wanted = session.rows, path, self.then, whole
        self.plan = self._plan()
        self._moves = list(folders.moves_back(*self._wanted, time.time_ns()))

    def _plan(self) -> Plan:
        path, now = self._wanted[1], time.time_ns()
        return self._databases.complete(tree.plan(*self._wanted, now), path, self.then.top, now)

    def apply(self, progress: Progress = SILENT) -> None:
        session, plan = self._session, self.plan
        if self._moves:
            session.apply(self._moves)
            with session.rows.steady():
                plan = self._plan()
        session.carry_out(plan.operations, progress)


class Restore(NamedTuple):
    plan: Plan
    apply: Callable[[Progress], object]
    pruned: tuple[bytes, ...] = ()  # Files that it passes over, since their past is gone.
    before_removal: int | None = None  # The seq that an undelete goes back to.


def in_place(session: Session, path: bytes, number: int | None, moment: Moment | None) -> Restore:
    """With neither a version nor a moment, it undeletes. Call it while the rows are steady."""
    rows, now, seq = session.rows, time.time_ns(), None
    if moment is not None:
        back = GoingBack(session, path, moment.seq, _spare(session, path))
        if back.then.top is None and not back.plan.operations:
            raise did_not_exist(path, moment)
        return Restore(back.plan, back.apply, tuple(sorted(back.erased.passed_over)))
    if number is not None:
        found = history.numbered(rows, path, number)
        plan = version.plan(rows, path, found, now, session.reader.stream)
    else:
        plan, seq = undelete.plan(rows, path, session.skip_below(path), now, session.reader.stream)
    return Restore(plan, partial(session.carry_out, plan.operations), before_removal=seq)


def _spare(session: Session, top: bytes) -> Spare:
    """An editor's open swap file must not stop a restore. A database's open log must."""
    rows, skip = session.rows, session.skip_below(top)
    writers = {node: paths.path_of(rows, node) for node in session.writers()}
    below = {node: rest for node, path in writers.items() if (rest := paths.below(top, path))}
    if all(skip(path, rows.node(node), rows.head()) for node, path in below.items()):
        return sparing(below)
    return sparing()
