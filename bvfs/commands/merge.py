"""Merging a fork or updating it, through a session."""

import time
from functools import partial
from typing import Any, NamedTuple

from bvfs.commands.user import this_user
from bvfs.content.reader import same_bytes
from bvfs.control.session import Session
from bvfs.model.progress import SILENT, Progress
from bvfs.namespace.plans.merge.plan import Merge
from bvfs.namespace.plans.merge.values import ContentAccess


class MergeReport(NamedTuple):
    merged: bool
    changes: list[dict[str, Any]]
    conflicts: list[dict[str, Any]]
    left_out: int
    branches: list[dict[str, Any]]
    left_behind: list[dict[str, Any]]


class ForkMerge:
    """Make it while the session's rows are steady, and `run` it afterwards."""

    def __init__(
        self, session: Session, fork: bytes, everything: bool, *, update: bool = False
    ) -> None:
        rows, reader = session.rows, session.reader
        content = ContentAccess(reader.stream, partial(same_bytes, reader))
        plan = Merge(
            *(rows, rows.head(), fork, content, session.skip_below),
            everything=everything,
            updater=this_user() if update else None,
        )
        self._session, self._plan, self._left_out = session, plan, plan.left_out()
        self.origin = plan.origin_path

    def run(self, markers: bool, dry_run: bool, progress: Progress = SILENT) -> MergeReport:
        """With conflicts and no `markers`, it changes nothing."""
        session, plan = self._session, self._plan
        mergeable = markers or not plan.conflicts
        if merged := mergeable and not dry_run:
            operations = plan.operations(time.time_ns(), lambda text: session.store([(0, text)]))
            session.carry_out(operations, progress)
        return MergeReport(
            merged,
            [{"path": p, "change": kind} for p, kind in plan.changes()] if mergeable else [],
            [each._asdict() for each in plan.conflicts],
            self._left_out,
            [each._asdict() for each in plan.branches] if mergeable else [],
            [each._asdict() for each in plan.left_behind],
        )
