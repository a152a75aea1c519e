"""Taking back one activity, through a session."""

import errno
import time
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from bvfs.catalog.tables import journal
from bvfs.commands.timeline import entries_of, short
from bvfs.content.reader import same_bytes
from bvfs.control.session import Session
from bvfs.model.activities import ADOPTION, IN_PART, TOGETHER, spelled
from bvfs.model.errors import BvfsError, Gone
from bvfs.model.operations import Operation
from bvfs.model.progress import SILENT, Progress
from bvfs.model.records import EMPTY, Content
from bvfs.model.text import shown
from bvfs.namespace.history.timeline import TimelineEntry
from bvfs.namespace.plans.merge.values import ContentAccess
from bvfs.namespace.plans.undo.plan import Undo
from bvfs.namespace.scratch import Scratch
from bvfs.protocol.replica_state import final_seq


class UndoReport(NamedTuple):
    """Its paths start at the vault's root."""

    changes: list[dict[str, Any]]
    conflicts: list[dict[str, Any]]
    undo: str | None  # The id of the undo itself, if it changed something.
    left: list[bytes]
    incomplete: bool  # Whether some of the activity's files are gone for good.


class ActivityUndo:
    """Make it while the session's rows are steady, and `run` it afterwards.

    With `lenient`, it leaves the files that are in conflict, open or pruned, and does the rest.
    """

    def __init__(
        self,
        session: Session,
        activity: int,
        only: Sequence[bytes] = (),
        lenient: bool = False,
        along_with: Sequence[int] = (),
    ) -> None:
        rows, reader = session.rows, session.reader
        content = ContentAccess(reader.stream, partial(same_bytes, reader))
        scratch, busy = Scratch(rows, session.settings.scratch), session.writers()
        self.plan = Undo(
            rows,
            activity,
            content,
            scratch,
            only,
            busy=busy,
            lenient=lenient,
            along_with=along_with,
        )
        self._session, self._is_whole = session, not (only or (lenient and self.plan.left))
        self._changes = [{"path": path, "change": kind} for path, kind in self.plan.changes()]

    def run(
        self, markers: bool = False, dry_run: bool = False, progress: Progress = SILENT
    ) -> UndoReport:
        """With conflicts and no `markers`, it changes nothing."""
        session, plan, undo = self._session, self.plan, None
        conflicts = [each._asdict() for each in plan.conflicts]
        if conflicts and not markers:
            return UndoReport([], conflicts, None, [], plan.is_incomplete)
        session.check(operations := plan.operations(time.time_ns(), partial(self._store, dry_run)))
        if operations and not dry_run:
            undo = spelled(self._apply(operations, progress))
        return UndoReport(self._changes, conflicts, undo, plan.left, plan.is_incomplete)

    def _store(self, dry_run: bool, text: bytes) -> Content:
        return EMPTY if dry_run else self._session.store([(0, text)])

    def _apply(self, operations: list[Operation], progress: Progress) -> int:
        """Only its last change says that an undo is whole, so one that is cut short is not."""
        session, earlier = self._session, self._session.activity
        by = session.begin(earlier.program, IN_PART, self.plan.activity.id)
        progress.expect(len(operations))
        try:
            session.apply(progress.counting(operations[:-1]))
            if self._is_whole:
                session.activity = by._replace(name=None)
            session.apply(progress.counting(operations[-1:]))
        finally:
            session.activity = earlier
        return by.id


def latest(session: Session, folder: bytes, only: Sequence[bytes] = ()) -> ActivityUndo:
    """The undo of this user's latest activity below a folder that has something to take back.

    It stops at an adoption: to the user, those files were there before any command. It also
    stops at what several programs wrote together, which the user may take for one's.
    """
    with closing(entries_of(session, folder, everything=True, quickly=True)) as entries:
        for entry in entries:
            by = entry.activity
            if by.undoes is None and entry.undone_by is None and _is_mine(session, entry):
                if journal.is_torn_after(session.rows, entry.last):
                    cause = "The latest activity may be gone: some of the later work was pruned"
                    raise Gone(cause, f"To undo the one before, run `bvfs undo {short(by.id)}`")
                if by.name == ADOPTION:
                    cause = f"You have done nothing in {shown(folder)} since it was adopted"
                    how = f"To remove the adopted files, run `bvfs undo {short(by.id)}`"
                    raise BvfsError(errno.ENOENT, f"{cause} that is left to undo", how)
                planned = ActivityUndo(session, by.id, only)
                if planned.plan.is_empty or planned.plan.is_refresh:
                    continue
                if by.name == TOGETHER:
                    cause = "The latest activity holds several programs' writes to a database"
                    how = f"To take back all of them, run `bvfs undo {short(by.id)}`"
                    raise BvfsError(errno.EBUSY, cause, how)
                return planned
    cause = f"You have done nothing in {shown(folder)} that is left to undo"
    raise BvfsError(errno.ENOENT, cause, "To undo another's work, give its id from `bvfs timeline`")


def _is_mine(session: Session, entry: TimelineEntry) -> bool:
    """Once a server has a replica's change, its author is the account's address."""
    settings = session.settings
    if entry.activity.author == session.activity.author:
        return True
    is_sent = settings.is_replica and entry.last <= final_seq(session.rows)
    return is_sent and entry.device.hex() == settings.device
