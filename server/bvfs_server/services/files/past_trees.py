"""The Files service, at a past moment: list it, compare it with the present, and go back to it.

A moment is a WHEN, or `before/ID` or `after/ID` for an activity. No snapshot's name has a slash.
"""

import errno
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from hashlib import sha256
from itertools import islice
from posixpath import normpath
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activity_order, erasing, gaps, journal, snapshots
from bvfs.content.reader import same_bytes
from bvfs.model.errors import BvfsError, Gone, PlainError
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Operation
from bvfs.model.records import Content, Node
from bvfs.model.text import quoted
from bvfs.namespace import groups, paths
from bvfs.namespace.history import effects, moments
from bvfs.namespace.history.chains import Chains
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.history.diff import Difference, DiffKind, Pair
from bvfs.namespace.history.moments import Moment
from bvfs.namespace.history.past_tree import PastTree, compared
from bvfs.namespace.history.repositories import changed_repositories
from bvfs.namespace.plans.restore.moment import MomentRestore
from bvfs.namespace.plans.restore.plan import Spare, sparing
from bvfs_server.db.preloading import PreloadedRows
from bvfs_server.db.writing import writing
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files.browsing import Download, etag_of
from bvfs_server.services.files.comparing import paged
from bvfs_server.services.files.edits import TREE_ITEMS, apply, require_few
from bvfs_server.services.files.listings import FolderListing, ListedItem, Paging, arranged
from bvfs_server.services.leases.patience import patient
from bvfs_server.services.pages import ListPage
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, authorise, locate
from bvfs_server.services.tenant_config import scratch_of

_LATER = "Pick a snapshot, or a later moment"


class NamedMoment(NamedTuple):
    at: str
    moment: Moment
    snapshot: str = ""
    side: str = ""  # "before" or "after",
    activity: str = ""  # this one.


class PastPlace(NamedTuple):
    node: Node | None
    listing: FolderListing | None = None  # A folder's.
    erased: Collection[bytes] = ()  # The paths among these whose versions are gone.
    lacks_names: bool = False  # Something was taken out of this folder's past.


class PathStanding(NamedTuple):
    node: Node | None  # What is there now.
    is_file: bool  # That, or else the last that was there.


class Rewind(NamedTuple):
    changes: dict[bytes, DiffKind]  # By whole paths.
    passed_over: tuple[bytes, ...]  # Their past is gone.
    is_empty: bool
    repositories: Collection[bytes] = ()  # Each `.git` that has changed, and is left alone.

    @property
    def digest(self) -> str:
        return sha256(repr(sorted(self.changes.items())).encode()).hexdigest()[:16]


def resolve(server: Server, caller: Caller, at: str) -> NamedMoment:
    with server.pool.reading(caller.tenant) as rows:
        authorise(rows, caller, Right.PAST, ROOT)
        side, slash, activity = at.partition("/")
        if slash and side in ("before", "after"):
            return NamedMoment(at, _beside(rows, side, activity), "", side, activity)
        name = at if snapshots.find(rows, at) else ""
        try:
            return NamedMoment(at, moments.resolve(rows, at, time.time_ns()), name)
        except Gone:
            raise Gone(f"The moment {quoted(at)} is no longer kept", _LATER) from None
        except BvfsError as error:
            if error.errno != errno.ENOENT:
                raise
            cause = f"{quoted(at)} is neither a snapshot nor a time in this space's past"
            raise PlainError(errno.ENOENT, cause, "Pick another moment") from None


def _beside(rows: Rows, side: str, activity: str) -> Moment:
    first, last = activity_order.bounds(rows, found := effects.find(rows, activity))
    own, seq = (first, max(first - 1, 1)) if side == "before" else (last, last)
    try:
        journal.require_within(rows, found, journal.Tear.SCRATCH)  # Or its ends are not known.
        gaps.require_moment(rows, seq)
    except Gone:
        raise Gone(f"The moment just {side} that activity is no longer kept", _LATER) from None
    return Moment(seq, Timeline(rows).dated(rows.change(own)).time)


@contextmanager
def _reading(server: Server, caller: Caller, ref: Ref, at: Moment) -> Iterator[tuple[Rows, bytes]]:
    with server.pool.reading(caller.tenant) as rows, by_name(ref.path):
        path = locate(rows, caller, Right.PAST, ref).path
        gaps.require_moment(rows, at.seq)  # A prune may have come since `resolve`.
        yield rows, path


@contextmanager
def by_name(path: bytes) -> Iterator[None]:
    """The catalog's own refusals speak of seqs."""
    try:
        yield
    except Gone:
        what = quoted(path) if path else "this space"
        raise Gone(f"Some of what {what} held then is no longer kept", _LATER) from None


def place(server: Server, caller: Caller, ref: Ref, at: Moment, paging: Paging) -> PastPlace:
    with _reading(server, caller, ref, at) as (rows, path):
        tree = PastTree(rows, path, at)
        if not (top := tree.node) or not top.is_folder:
            return PastPlace(top, erased=[path] if top and erasing.is_stub(rows, top) else [])
        found = (ListedItem(paths.join(path, name), n, "") for name, n in tree.children(b"", top))
        listing = arranged(found, paging)
        erased = [each.path for each in listing.items if erasing.is_stub(rows, each.node)]
        return PastPlace(top, listing, erased, top.id in gaps.hiding_names(rows, tree.seq_of(b"")))


def download(server: Server, caller: Caller, ref: Ref, at: Moment) -> Download | None:
    """None for a folder."""
    with _reading(server, caller, ref, at) as (rows, path):
        node = PastTree(rows, path, at).node
        if node and node.is_folder:
            return None
        if not (node and node.is_file):
            raise PlainError(errno.ENOENT, "There was no file of this name then")
        return Download(caller.tenant, path, etag_of(node.id, node.version), rows.content(node))


def changes_since(
    server: Server, caller: Caller, ref: Ref, at: Moment, cursor: str, limit: int
) -> ListPage[Difference]:
    """Without scratch and `.git`."""
    with _reading(server, caller, ref, at) as (rows, top):
        now = PastTree(rows, top, Moment(rows.head(), 0))
        same = partial(same_bytes, server.reader_of(caller.tenant, rows))
        comparison = compared(PastTree(rows, top, at), now)
        found = comparison.differences(scratch_of(rows).skip_below(top), same)
    return paged(top, found, cursor, limit)


def _preloaded(rows: Rows, top: bytes, at: Moment) -> Rows:
    """With what differs from the present. A plan would ask seven times for each file."""
    now = PastTree(rows, top, Moment(rows.head(), 0))
    with gaps.passing_over(rows):
        pairs = islice(compared(PastTree(rows, top, at), now).pairs(), TREE_ITEMS)
        nodes = {node.id for pair in pairs for node in (pair.old, pair.new) if node}
    return PreloadedRows(rows, nodes, (), at.seq)


def _sparing_few(_top: bytes) -> Spare:
    """It refuses too many files and folders as it meets them, before any of them is planned."""
    spare, met = sparing(), set[bytes]()

    def counting(pair: Pair) -> bool:
        if not (pair.old and pair.new):
            met.add(pair.path)
            require_few(len(met))
        return spare(pair)

    return counting


@patient
def restore(
    server: Server, caller: Caller, ref: Ref, at: Moment, *, dry_run: bool = False, seen: str = ""
) -> Rewind:
    """As `bvfs restore --at` does, all or none. `seen` is the digest of what the user agreed to."""
    headers: dict[Content, bytes] = {}

    def plan(rows: Rows, top: bytes, stream: groups.Stream) -> tuple[MomentRestore, Rewind]:
        if not (PastTree(rows, top, at).node or paths.find(rows, top)):
            raise PlainError(
                errno.ENOENT, "There was nothing of this name then, and is nothing now"
            )
        back = MomentRestore(rows, top, at, partial(scratch_of, rows), stream, _sparing_few)
        require_few(len(back.plan.changes))
        changes = {normpath(paths.join(top, p)): kind for p, kind in back.plan.changes.items()}
        found = Rewind(changes, back.pruned, not back.plan.operations)
        if seen not in ("", found.digest):
            cause = "Other files have changed since you looked, so nothing was restored"
            raise PlainError(errno.ESTALE, cause, "Check the list again")
        return back, found

    def fetch(start: Content) -> list[bytes]:
        headers[start] = b"".join(server.reader_of(caller.tenant, rows).stream(start))
        return [headers[start]]

    def recall(start: Content) -> list[bytes]:
        return [headers.get(start, groups.HEADER)]

    def carry_out(operations: list[Operation]) -> None:
        apply(tx, caller, operations)

    # The store is never used under the lock, so a first plan reads the headers of databases.
    with _reading(server, caller, ref, at) as (rows, top):
        (back, found), head = plan(_preloaded(rows, top, at), top, fetch), rows.head()
        left = changed_repositories(rows, top, at.seq, server.reader_of(caller.tenant, rows).stream)
    if dry_run or found.is_empty:
        return found._replace(repositories=left)
    with writing(server.pool, caller.tenant) as tx, by_name(ref.path):
        gaps.require_moment(tx, at.seq)
        if back.is_one_step and tx.head() != head:
            back, found = plan(_preloaded(tx, top, at), top, recall)
        if back.is_one_step:
            carry_out(back.plan.operations)
        else:  # Each step must see the one before it.
            back, found = plan(tx, top, recall)
            back.apply(carry_out, carry_out, carry_out)
    return found._replace(repositories=left)


def now_at(server: Server, caller: Caller, ref: Ref) -> PathStanding:
    with server.pool.reading(caller.tenant) as rows:
        found = locate(rows, caller, Right.PAST, ref)
        chain = [] if found.node else Chains(rows).of(found.path)
        last = rows.node(chain[-1].node) if chain else found.node
        return PathStanding(found.node, bool(last and not last.is_folder))


def whereabouts(server: Server, caller: Caller, node: NodeId, path: bytes) -> bytes:
    """Where a node that was at `path` is now. If it is gone, the nearest folder above."""
    with server.pool.reading(caller.tenant) as rows:
        found = locate(rows, caller, Right.PAST, Ref(path=path))
        if found.node:
            return found.path
        return paths.path_of(rows, node) or paths.path_of(rows, found.nearest.id) or b"/"
