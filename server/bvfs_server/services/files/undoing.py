"""The Files service, taking back one activity."""

import errno
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activity_order
from bvfs.catalog.tables.activities import stretches
from bvfs.content.reader import Reader, same_bytes
from bvfs.model import activities
from bvfs.model.activities import IN_PART
from bvfs.model.errors import AboutPath, BvfsError, PlainError
from bvfs.model.ids import ROOT
from bvfs.model.limits import MIB
from bvfs.model.operations import decode, nodes_in, places_in
from bvfs.model.records import EMPTY, Content
from bvfs.model.units import format_size
from bvfs.namespace.history import effects
from bvfs.namespace.plans.merge.outcome import Conflict
from bvfs.namespace.plans.merge.plan import MergedPath
from bvfs.namespace.plans.merge.values import ContentAccess
from bvfs.namespace.plans.undo.plan import Undo
from bvfs_server.db.preloading import PreloadedRows
from bvfs_server.db.writing import writing
from bvfs_server.errors import TooLarge
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files.activities import is_huge
from bvfs_server.services.files.edits import apply, require_few, too_many
from bvfs_server.services.files.intake import ChunkIntake, TakenBytes
from bvfs_server.services.leases.patience import patient
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, authorise, locate
from bvfs_server.services.tenant_config import scratch_of

TEXT_BYTES = 256 * MIB  # Of all the files whose lines one undo merges.


class Undone(NamedTuple):
    changes: list[MergedPath]
    conflicts: list[Conflict]
    left: dict[bytes, str]  # With the reasons: scratch, or anything if `lenient`.
    pruned: set[bytes]  # Those of `left` that have lost their earlier version.
    is_incomplete: bool
    is_empty: bool
    undo: int | None = None  # The undo's own id, if it changed something.


class InConflict(PlainError):
    def __init__(self, conflicts: list[Conflict]) -> None:
        cause = "Later work is in conflict with this undo, so nothing was changed"
        hint = "Undo that work first, or give `markers` or `only`"
        super().__init__(errno.EBUSY, cause, "Undo that work first", hint=hint)
        self.conflicts = conflicts


class _Rehearsal:
    """The store is never used under the tenant's lock, so a first plan notes what it needs."""

    def __init__(self) -> None:
        self.reader: Reader | None = None
        self.stored: dict[bytes, TakenBytes] = {}
        self._read: dict[Content, bytes] = {}
        self._same: dict[tuple[Content, Content], bool] = {}
        self._size = 0
        self.access = ContentAccess(self._stream, self._compare)

    def note_text(self, text: bytes) -> Content:
        self.stored[text] = TakenBytes(EMPTY, [])
        return EMPTY

    def content_of(self, text: bytes) -> Content:
        if text not in self.stored:
            raise _changed_meanwhile()
        return self.stored[text].content

    def _stream(self, content: Content) -> Iterable[bytes]:
        if content not in self._read:
            self._size += content.size
            if self._size > TEXT_BYTES:
                raise TooLarge("The size of the files to merge", format_size(TEXT_BYTES))
            self._read[content] = b"".join(self._open().stream(content))
        return [self._read[content]]

    def _compare(self, one: Content, other: Content) -> bool:
        if (one, other) not in self._same:
            self._same[one, other] = same_bytes(self._open(), one, other)
        return self._same[one, other]

    def _open(self) -> Reader:
        if self.reader is None:
            raise _changed_meanwhile()
        return self.reader


def _report_of(plan: Undo) -> Undone:
    left = {path: plan.why_left[path] for path in plan.left}
    pruned = plan.left_as_pruned
    return Undone(plan.changes(), plan.conflicts, left, pruned, plan.is_incomplete, plan.is_empty)


def _changed_meanwhile() -> BvfsError:
    return PlainError(errno.EAGAIN, "The files changed while the undo was planned", "Try again")


def _preloaded(rows: Rows, activity: int) -> Rows:
    """With what the activity, and each try to undo it, has touched."""
    tries = activity, *activity_order.tries_to_undo(rows, activity)
    own = sorted(stretch for each in tries for stretch in stretches(rows, each))
    changes = (c for each in own for c in past.changes_between(rows, each.first - 1, each.last))
    operations = [decode(change.operation) for change in changes]
    nodes = {node for operation in operations for node in nodes_in(operation)}
    places = {place for operation in operations for place in places_in(operation)}
    return PreloadedRows(rows, nodes, places, own[0].first - 1)


@patient
def undo(
    server: Server,
    caller: Caller,
    activity: str,
    only: Sequence[Ref] = (),
    *,
    markers: bool = False,
    lenient: bool = False,
    dry_run: bool = False,
) -> Undone:
    """All of it or none. With conflicts and no `markers`, it raises `InConflict`.

    If `lenient`, the files that are in conflict or pruned are left as they are.
    """
    rehearsal = _Rehearsal()

    def plan(rows: Rows) -> Undo:
        authorise(rows, caller, Right.PAST, ROOT)
        tops = [locate(rows, caller, Right.PAST, ref).path for ref in only]
        wanted = effects.find(rows, activity)
        if not only and is_huge(rows, wanted):
            raise too_many()
        rows = _preloaded(rows, wanted)
        found = Undo(rows, wanted, rehearsal.access, scratch_of(rows), tops, lenient=lenient)
        if found.conflicts and not markers:
            raise InConflict(found.conflicts)
        return found

    with server.pool.reading(caller.tenant) as rows:
        rehearsal.reader = server.reader_of(caller.tenant, rows)
        planned, head = plan(rows), rows.head()
        report = _report_of(planned)
        require_few(len(report.changes))
        operations = planned.operations(time.time_ns(), rehearsal.note_text)
    if dry_run or not operations:
        return report
    rehearsal.reader = None
    for text in rehearsal.stored:
        with ChunkIntake(server, caller, b"") as intake:
            intake.add(text)
            rehearsal.stored[text] = intake.finish()
    with writing(server.pool, caller.tenant) as tx:
        if rehearsal.stored or tx.head() != head:
            planned = plan(tx)
            report = _report_of(planned)
            operations = planned.operations(time.time_ns(), rehearsal.content_of)
        by = caller.activity or activities.begin(caller.email, "bvfs-server")
        in_part = only or (lenient and planned.left)
        by = by._replace(name=IN_PART if in_part else None, undoes=planned.activity.id)
        pages = [page for taken in rehearsal.stored.values() for page in taken.pages]
        apply(tx, caller._replace(activity=by), operations, pages)
    return report._replace(undo=by.id if operations else None)


def outlook(server: Server, caller: Caller, activity: str) -> Undone:
    """What can be undone now. It has files `left` only if they would stop a whole undo."""
    try:
        return undo(server, caller, activity, dry_run=True)._replace(left={}, pruned=set())
    except (InConflict, AboutPath):
        return undo(server, caller, activity, lenient=True, dry_run=True)
