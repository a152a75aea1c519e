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
from bvfs.model.progress import Progress
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history import moments, version_log
from bvfs.namespace.history.diff import Side
from bvfs.namespace.history.moments import Moment
from bvfs.namespace.plans.restore import tree, undelete, version
from bvfs.namespace.plans.restore.databases import Databases
from bvfs.namespace.plans.restore.moment import MomentRestore
from bvfs.namespace.plans.restore.plan import RestorePlan, Spare, sparing
from bvfs.namespace.scratch import Scratch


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
    scratch = partial(Scratch, session.rows, session.settings.scratch)
    spare = partial(_spare, session)
    back = MomentRestore(session.rows, top, moment, scratch, session.reader.stream, spare)
    session.check(back.plan.operations)

    def apply(progress: Progress) -> None:
        back.apply(session.apply, partial(session.carry_out, progress=progress), session.carry_out)

    return Restore(back.plan, apply, back.pruned)


def _spare(session: Session, top: bytes) -> Spare:
    """An editor's open swap file must not stop a restore. A database's open log must."""
    rows, skip = session.rows, session.skip_below(top)
    writers = {node: paths.path_of(rows, node) for node in session.writers()}
    below = {node: rest for node, path in writers.items() if (rest := paths.below(top, path))}
    if all(skip(path, rows.node(node), rows.head()) for node, path in below.items()):
        return sparing(below)
    return sparing()
