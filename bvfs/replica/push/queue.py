"""The changes that wait for a push, and those that are parked because one was refused."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import itemgetter
from stat import S_ISREG
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities, clocks, forks, unsynced
from bvfs.model import clock
from bvfs.model.activities import Activity
from bvfs.model.clock import SLACK
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.labels import LabelKind
from bvfs.model.operations import (
    DropSnapshot,
    Erase,
    Forget,
    Forgotten,
    Link,
    Make,
    Merged,
    Operation,
    Place,
    Purge,
    Save,
    SetAttrs,
    SetLabel,
    SetXattr,
    TakeSnapshot,
    Unlink,
    Withheld,
    content_in,
    decode,
    nodes_in,
    places_in,
)
from bvfs.model.records import Change, Content
from bvfs.model.units import SECOND
from bvfs.namespace.conflicts.intents import Intent, intent_of, merged_fingerprint
from bvfs.protocol.replica_state import ReplicaState
from bvfs.protocol.wire import HEARSAY
from bvfs.replica.unsynced.sides import Reach, UnsyncedRun, for_server, side_of

FOLDED = 4


class Pending(NamedTuple):
    seq: int
    by: Activity
    intent: Intent
    size: int  # Of the encoded operation.

    @property
    def content(self) -> Content | None:
        return content_in(self.intent.operation)


def pending(rows: Rows, cursor: int, after: int, upto: int) -> Iterator[Pending]:
    """Do not change the rows while this runs."""
    for change, by in _attributed(rows, after, upto):
        if each := _pending_of(rows, cursor, change, by):
            yield each


def _attributed(rows: Rows, after: int, upto: int) -> Iterator[tuple[Change, Activity]]:
    starts, by = set(activities.starts(rows, after, upto)), None
    for change in past.changes_between(rows, after, upto):
        # A stretch may begin inside a forgotten range, whose row has only its last seq.
        may_begin = change.seq in starts or change.seq > after + 1
        if by is None or may_begin or change.author != by.author:
            by = activities.at(rows, change.seq)
        after = change.seq
        yield change, by


def waiting(rows: Rows, state: ReplicaState, parked: Iterable[int], carried: int) -> list[Pending]:
    """What a rebase makes again. Unsynced changes up to `carried` keep their rows instead."""
    cursor, sent = state.cursor, state.sent

    seqs = {seq for seq in parked if seq <= sent and not stays(rows, seq)}
    if unsynced.has_any(rows):
        seqs.update(seq for seq in range(carried + 1, sent + 1) if stays(rows, seq))
    return [*pending_at(rows, cursor, sorted(seqs)), *pending(rows, cursor, sent, rows.head())]


def stays(rows: Rows, seq: int) -> bool:
    """Whether a change is unsynced."""
    return side_of(rows, decode(rows.change(seq).operation)) is Reach.UNSYNCED


def before_crossing(rows: Rows, after: int, upto: int) -> int:
    """How far a push can go. The changes up to `upto` must be sorted."""
    for change in past.changes_between(rows, after, upto) if unsynced.has_any(rows) else ():
        if change.device != HEARSAY and side_of(rows, decode(change.operation)) is Reach.ACROSS:
            return change.seq - 1
    return upto


def outgoing(rows: Rows, cursor: int, after: int, upto: int) -> Iterator[Pending]:
    """Like `pending`, as the server is to see them: a run of unsynced changes is one `Withheld`."""
    has_unsynced, run = unsynced.has_any(rows), UnsyncedRun(set(), set())
    withheld: Pending | None = None
    for change, by in _attributed(rows, after, upto):
        op = decode(change.operation)
        is_old = isinstance(op, Withheld)  # The server has lost it, and it keeps a seq of its own.
        is_own = is_old or (has_unsynced and side_of(rows, op) is Reach.UNSYNCED)
        if withheld and (is_old or not (is_own and by == withheld.by and run.can_take(op))):
            yield withheld
            withheld, run = None, UnsyncedRun(set(), set())
        if is_own:
            run.take(op)
            withheld = Pending(change.seq, by, Intent(Withheld(op.time, change.seq, op.time)), 0)
        elif each := _pending_of(rows, cursor, change, by):
            sent = for_server(rows, each.intent.operation) if has_unsynced else None
            yield each._replace(intent=each.intent._replace(operation=sent)) if sent else each
    if withheld:
        yield withheld


def pending_at(rows: Rows, cursor: int, seqs: Iterable[int]) -> list[Pending]:
    return [each for seq in seqs for each in pending(rows, cursor, seq - 1, seq)]


def _pending_of(rows: Rows, cursor: int, change: Change, by: Activity) -> Pending | None:
    if change.device == HEARSAY:
        return None
    op = decode(change.operation)
    if isinstance(op, Forget | Forgotten):  # Pending once the server has lost changes.
        return None
    if op == SetAttrs(op.time, ROOT):  # It marks a step of a guest's view, and changes nothing.
        return None
    if isinstance(op, Merged) and op.seq > cursor:  # A provisional seq means nothing elsewhere.
        if by.undoes is None:
            intent = Intent(op._replace(seq=0), merged_fingerprint(rows, op, op.seq))
        else:  # The undone base must not stay. One that is too old only brings changes twice.
            intent = Intent(op._replace(seq=forks.NEVER))
    else:
        intent = intent_of(rows, change.seq, op)
    each = Pending(change.seq, by, intent, len(change.operation))
    # Once the server has lost changes, those that it had pruned are pending too.
    erased = each.content is not None and each.content.size and not each.content.manifest
    is_servers = isinstance(op, Erase | Purge) and side_of(rows, op) is Reach.SYNCED
    return None if erased or is_servers or isinstance(op, Withheld) else each


def folded(batch: list[Pending]) -> list[Pending]:
    """Make one of a short run of changes to a node's attributes, as tar and rsync make them.

    It has the first one's seq, so that the others are parked with it, or are only sent again.
    """
    kept: list[Pending] = []
    for each in batch:
        op, last = each.intent.operation, kept[-1].intent.operation if kept else None
        both = isinstance(op, SetAttrs) and isinstance(last, SetAttrs) and each.by == kept[-1].by
        if last and both and op.node == last.node and each.seq - kept[-1].seq < FOLDED:
            later = (old if new is None else new for old, new in zip(last, op, strict=True))
            kept[-1] = kept[-1]._replace(intent=Intent(SetAttrs._make(later)))
        else:
            kept.append(each)
    return kept


class Parking:
    """Tells which changes depend on a parked one. Give it the changes in their order."""

    def __init__(self) -> None:
        self.changes: dict[int, BvfsError] = {}
        self._nodes: dict[NodeId, BvfsError] = {}
        self._places: dict[Place, BvfsError] = {}
        self._new_nodes: dict[NodeId, BvfsError] = {}
        self._folders: dict[NodeId, BvfsError] = {}  # Those whose names parked work changes.

    def add(self, each: Pending, why: BvfsError) -> None:
        op = each.intent.operation
        if isinstance(op, Withheld):  # Its changes stay here anyway.
            return
        self.changes[each.seq] = why
        self._nodes.update(dict.fromkeys(_nodes_needed(op), why))
        for place in places_in(op):
            self._places[place] = self._folders[place[0]] = why
        if isinstance(op, Make | Link):
            self._new_nodes[op.node] = why

    def since(self, count: int) -> dict[int, BvfsError]:
        """Those that were added after the first so many."""
        return dict(islice(self.changes.items(), count, None))

    def reason(self, each: Pending) -> BvfsError | None:
        if not self.changes or isinstance(each.intent.operation, Withheld):
            return None
        op = each.intent.operation
        places = places_in(op)
        reasons = [
            *(self._nodes.get(node) for node in _nodes_needed(op)),
            *(self._places.get(place) or self._new_nodes.get(place[0]) for place in places),
            self._folders.get(op.node) if isinstance(op, Unlink) else None,
        ]
        return next(filter(None, reasons), None)


def without_discarded(queue: list[Pending], in_use: set[NodeId]) -> list[Pending]:
    """Leave out files and snapshots that were made and deleted again, to end their refusal."""
    made: set[NodeId] = set()
    deleted: set[NodeId] = set()
    kept = set(in_use)
    taken: dict[str, int] = {}
    undone: set[int] = set()  # Seqs.
    for each in queue:
        op = each.intent.operation
        if isinstance(op, TakeSnapshot):
            taken[op.name] = each.seq
        elif isinstance(op, DropSnapshot) and op.name in taken:
            undone |= {taken.pop(op.name), each.seq}
        elif isinstance(op, Make) and S_ISREG(op.mode):
            made.add(op.node)
        elif isinstance(op, Unlink):
            deleted.add(op.node)
        elif not isinstance(op, Save | SetAttrs | SetXattr):
            kept.update(_nodes_needed(op))
    discarded = (made & deleted) - kept
    return [e for e in queue if e.intent.operation.node not in discarded and e.seq not in undone]


def _nodes_needed(op: Operation) -> list[NodeId]:
    if isinstance(op, SetLabel) and op.kind == LabelKind.LINK:
        return [op.node, op.name]
    return nodes_in(op)


def ages(rows: Rows, batch: list[Pending], state: ReplicaState, lag: int) -> tuple[int, ...]:
    """How long ago each change was made, on a machine whose clock may be wrong.

    The server has dated the confirmed ones. Its clock is `lag` ahead of this one.
    """
    confirmed, runs = state.confirmed, state.corrections
    noted, now = clocks.readings_newest_first(rows)[::-1], clock.read()
    last_of_boot = {each.reading.boot: each.reading for each in noted} | {now.boot: now}
    there = now.time + lag
    oldest = there - clocks.time_of(rows, confirmed) + SLACK if confirmed else there

    def age(each: Pending) -> int:
        if each.seq <= confirmed:
            return there - (
                clocks.time_of_latecomer(rows, each.seq) or clocks.time_of(rows, each.seq)
            )
        at = bisect_left(noted, each.seq, key=lambda one: one.seq)
        then = noted[at].reading if at < len(noted) else now
        last = last_of_boot[then.boot]
        run = bisect_left(runs, each.seq, key=itemgetter(0))
        is_rebased = run < len(runs)
        made = each.intent.operation.time + (runs[run][1] if is_rebased else 0)
        made += last.jump_since(then) or 0
        if last is now:
            return now.time - made
        # Across a restart nothing measures it. The clock was right, or as wrong as it is now.
        guesses = [there - made] if last.synced else [now.time - made, there - made]
        guesses = [guess for guess in guesses if guess >= 0]
        # Only a change that was made again can be older than the confirmed ones.
        otherwise = min(guesses, default=0) if is_rebased else 0
        return next((guess for guess in guesses if guess <= oldest), otherwise)

    return tuple(max(age(each), 0) for each in batch)


def clock_errors(rows: Rows, batch: list[Pending], state: ReplicaState, lag: int) -> dict[int, int]:
    """What to add to each of their times to have it by the present clock, unless that is little.

    Ask before a rebase, which takes away the readings and the dates that tell.
    """
    if not batch:
        return {}
    now, times = clock.now(), (each.intent.operation.time for each in batch)
    found = zip(times, ages(rows, batch, state, lag), strict=True)
    return {time: error for time, age in found if abs(error := now - age - time) > SECOND}


def corrections(rows: Rows, cursor: int, errors: dict[int, int]) -> tuple[tuple[int, int], ...]:
    """For the state after a rebase. A change that is made again keeps its time, but not its seq."""
    head, runs, current = rows.head(), [], 0
    for change in past.changes_between(rows, cursor, head) if errors else ():
        error = errors.get(decode(change.operation).time, 0)
        if abs(error - current) > SECOND:
            runs.append((change.seq - 1, current))
            current = error
    return (*runs, (head, current)) if head > cursor else ()
