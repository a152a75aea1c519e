"""Taking a path back to a seq or a version, or out of the trash, through a session."""

import errno
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bvfs.commands.log import require_at
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.operations import loses_content
from bvfs.model.progress import SILENT, Progress
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history import moments, version_log
from bvfs.namespace.history.chains import node_at
from bvfs.namespace.history.diff import Pair, Side
from bvfs.namespace.history.moments import Moment, did_not_exist
from bvfs.namespace.plans.restore import tree, undelete, version
from bvfs.namespace.plans.restore.databases import Databases
from bvfs.namespace.plans.restore.plan import Erased, RestorePlan, Spare, sparing
from bvfs.namespace.scratch import Scratch


class _TreeRestore:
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
        self._moves = list(tree.moves_back(*self._wanted, time.time_ns()))

    def _plan(self) -> RestorePlan:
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
    plan: RestorePlan
    apply: Callable[[Progress], object]
    pruned: tuple[bytes, ...] = ()  # Files that it passes over, since their past is gone.
    before_removal: int | None = None  # The seq that an undelete goes back to.


def in_place(session: Session, path: bytes, number: int | None, moment: Moment | None) -> Restore:
    """With neither a version nor a moment, it undeletes. Call it while the rows are steady."""
    rows, now, seq = session.rows, time.time_ns(), None
    if moment is not None:
        return _to_moment(session, path, moment)
    if number is not None:
        found = version_log.numbered(rows, path, number)
        plan = version.plan(rows, path, found, now, session.reader.stream)
    else:
        plan, seq = undelete.plan(rows, path, session.skip_below(path), now, session.reader.stream)
    session.check(plan.operations)
    return Restore(plan, partial(session.carry_out, plan.operations), before_removal=seq)


def as_copy(
    session: Session, path: bytes, number: int | None, moment: Moment | None, target: bytes
) -> Restore:
    """It only adds, so it may finish a copy that was cut short, and can harm nothing else."""
    rows, now = session.rows, time.time_ns()
    if moment is not None:
        moment = moments.moment_of(rows, path, moment)
        source = Side(require_at(rows, path, moment), moment.seq)
    elif number is not None:
        source = version.source(rows, version_log.numbered(rows, path, number))
    else:
        source = undelete.source(rows, path)
    plan = tree.plan(rows, target, source, sparing(git=False), now, copy=True)
    databases = Databases(rows, source.seq, session.reader.stream)
    plan = databases.complete(plan, target, source.top, now, copy=True)
    if any(map(loses_content, plan.operations)):
        raise BvfsError(errno.EEXIST, f"{shown(target)} already exists", "Give --to a free name")
    return Restore(plan, partial(session.carry_out, plan.operations))


def _to_moment(session: Session, top: bytes, moment: Moment) -> Restore:
    """A path that was changed offline goes back by itself, to the seq that the time means there."""
    rows, seqs = session.rows, moments.seqs_below(session.rows, top, moment)

    def going_back(path: bytes) -> _TreeRestore:
        spare = _spare(session, path)

        def or_late(pair: Pair) -> bool:
            return bool(pair.path and paths.join(path, pair.path) in seqs) or spare(pair)

        return _TreeRestore(session, path, seqs[path], or_late)

    first = going_back(top)
    operations, changes = [*first.plan.operations], {**first.plan.changes}
    pruned, rest = {*first.erased.passed_over}, []
    for path in list(seqs)[1:]:
        if node_at(rows, path, seqs[path]) or paths.find(rows, path):
            back, inside = going_back(path), paths.below(top, path) or b""
            operations += back.plan.operations
            changes |= {paths.join(inside, p): kind for p, kind in back.plan.changes.items()}
            pruned |= {*back.erased.passed_over}
            rest.append(path)
    if first.then.top is None and not operations:
        raise did_not_exist(top, moment)
    session.check(operations)

    def apply(progress: Progress) -> None:
        first.apply(progress)
        for path in rest:
            with rows.steady():
                back = going_back(path)
            back.apply()

    return Restore(RestorePlan(operations, changes), apply, tuple(sorted(pruned)))


def _spare(session: Session, top: bytes) -> Spare:
    """An editor's open swap file must not stop a restore. A database's open log must."""
    rows, skip = session.rows, session.skip_below(top)
    writers = {node: paths.path_of(rows, node) for node in session.writers()}
    below = {node: rest for node, path in writers.items() if (rest := paths.below(top, path))}
    if all(skip(path, rows.node(node), rows.head()) for node, path in below.items()):
        return sparing(below)
    return sparing()
