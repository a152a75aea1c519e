"""The Files service, on the past: versions, the trash and the journal."""

import errno
import time
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from bvfs.catalog import deletions
from bvfs.catalog.rows import Rows, require_content
from bvfs.catalog.tables import gaps
from bvfs.model.errors import BvfsError, PlainError, Refused
from bvfs.model.operations import Erase, Purge
from bvfs.model.records import Content, Node, Version
from bvfs.model.units import LARGEST
from bvfs.namespace import groups, paths
from bvfs.namespace.history import trash, version_log
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.history.chains import Chains
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.history.events import Event, Events
from bvfs.namespace.labels import labels
from bvfs.namespace.plans import pruning
from bvfs.namespace.plans.restore import undelete, version
from bvfs.namespace.plans.restore.plan import RestorePlan
from bvfs.namespace.rules.erasure import Spared
from bvfs.namespace.scratch import skip_nothing
from bvfs_server.db.writing import head_of, writing
from bvfs_server.errors import Misuse
from bvfs_server.services.accounts import grants
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing
from bvfs_server.services.files.browsing import Download, TreeItem
from bvfs_server.services.files.edits import ANYTHING, Expect, apply, item_at, require_few
from bvfs_server.services.leases.patience import patient
from bvfs_server.services.pages import DEFAULT_ITEMS, ListPage, page_of, page_start
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, TreePlace, locate
from bvfs_server.services.tenant_config import scratch_of
from bvfs_server.services.upkeep import forgetting

MOST_LEFT_OUT = 1000  # Counting all of a deleted `node_modules` would make the list slow.


class Trashed(NamedTuple):
    item: TreeItem
    time: int
    author: str


class TrashPage(NamedTuple):
    items: list[Trashed]
    next: str | None
    left_out: int  # Files of scratch and `.git` in this page's part of the list.


class Purged(NamedTuple):
    files: int
    versions: int
    spared: int  # Versions that a snapshot or a fork keeps.


class Saved(NamedTuple):
    number: int
    version: Version
    app_data: Any


class Happened(NamedTuple):
    events: list[Event]  # With whole paths.
    cursor: str
    more: bool


class DatabaseHeaders:
    """The store is never used under the lock, so a first plan fetches what the second will read."""

    def __init__(self, server: Server, caller: Caller, rows: Rows) -> None:
        self._reader = server.reader_of(caller.tenant, rows)
        self._headers: dict[Content, bytes] = {}

    def fetch(self, start: Content) -> list[bytes]:
        self._headers[start] = b"".join(self._reader.stream(start))
        return self.known(start)

    def known(self, start: Content) -> list[bytes]:
        return [self._headers.get(start, groups.HEADER)]


def versions(
    server: Server, caller: Caller, ref: Ref, cursor: str = "", limit: int = DEFAULT_ITEMS
) -> ListPage[Saved]:
    """Newest first, numbered as `bvfs log` does."""
    before = int.from_bytes(page_start(cursor, limit)) or LARGEST
    with server.pool.reading(caller.tenant) as rows:
        place = locate_ever(rows, caller, Right.PAST, ref)
        if place.node and place.node.is_folder:
            raise Refused(errno.EISDIR, place.path, "Ask for the changes under it")
        history = version_log.of_path(rows, place.path)
        found = [each for each in history if each.number < before][-limit - 1 :]
        saved = [Saved(*each, labels.app_data_of(rows, each.version)) for each in found]
    return page_of([(each.number.to_bytes(8), each) for each in reversed(saved)], limit)


def one_version(server: Server, caller: Caller, ref: Ref, number: int) -> tuple[Saved, Download]:
    """One of `versions`, with its bytes."""
    with server.pool.reading(caller.tenant) as rows:
        found, data = _numbered(rows, caller, ref, number)
        return Saved(number, found, labels.app_data_of(rows, found)), data


def download(server: Server, caller: Caller, ref: Ref, number: int | None) -> Download:
    """With no number, the present."""
    if number is None:
        return browsing.download(server, caller, ref)
    with server.pool.reading(caller.tenant) as rows:
        return _numbered(rows, caller, ref, number)[1]


def _numbered(rows: Rows, caller: Caller, ref: Ref, number: int) -> tuple[Version, Download]:
    path = locate(rows, caller, Right.PAST, ref).path
    found = version_log.numbered(rows, path, number)
    etag = browsing.etag_of(found.node, found.number)
    return found, Download(caller.tenant, path, etag, require_content(found))


@patient
def restore(
    server: Server, caller: Caller, ref: Ref, number: int | None = None, expect: Expect = ANYTHING
) -> TreeItem:
    """Save an earlier version again. With no number, undelete, as `bvfs restore` does."""

    def plan(rows: Rows, stream: groups.Stream) -> tuple[bytes, RestorePlan]:
        place, now = locate(rows, caller, Right.PAST, ref), time.time_ns()
        expect.check(place)
        if number is None:
            skip = scratch_of(rows).skip_below(path := place.path)
            return path, undelete.plan(rows, path, skip, now, stream)[0]
        found = version_log.numbered(rows, place.path, number)
        return place.path, version.plan(rows, place.path, found, now, stream)

    with server.pool.reading(caller.tenant) as rows:
        plan(rows, (headers := DatabaseHeaders(server, caller, rows)).fetch)
    with writing(server.pool, caller.tenant) as tx:
        path, planned = plan(tx, headers.known)
        require_few(len(planned.changes))
        apply(tx, caller, planned.operations)
        return item_at(tx, path)


def delete_version(server: Server, caller: Caller, ref: Ref, number: int) -> None:
    """The other versions keep their numbers."""
    with writing(server.pool, caller.tenant) as tx:
        place = locate(tx, caller, Right.ERASE, ref)
        found = version_log.numbered(tx, place.path, number)
        if place.node and number == version_log.latest(version_log.of_path(tx, place.path)):
            raise PlainError(errno.EBUSY, "This is the file's present version", "Trash the file")
        if found.content is None or not found.number:
            return
        if tx.version(found.node, found.number) in Spared(tx, everywhere=False):
            cause = "A snapshot, a fork or another name keeps this version"
            raise PlainError(errno.EBUSY, cause, "Delete that first")
        apply(tx, caller, [Erase(time.time_ns(), ((found.node, found.number),))])


def list_trash(
    server: Server,
    caller: Caller,
    ref: Ref,
    cursor: str = "",
    limit: int = DEFAULT_ITEMS,
    everything: bool = False,
) -> TrashPage:
    """The deleted files at or under a path. Scratch and `.git` only if `everything`."""
    after = page_start(cursor, limit)
    with server.pool.reading(caller.tenant) as rows:
        top = locate_ever(rows, caller, Right.PAST, ref).path
        is_hidden = skip_nothing if everything else scratch_of(rows).skip_below(top)
        hidden: dict[bytes, bytes | None] = {}

        def skip(path: bytes, node: Node, seq: int) -> bool:
            key = _trash_key(path, node)
            if key < after and not after.startswith(key):
                return True
            if is_left_out := is_hidden(path, node, seq):
                hidden[key] = path if node.is_folder else None
            return is_left_out

        keyed = ((_trash_key(it.path, it.node), it) for it in trash.below(rows, top, skip))
        dated = Timeline(rows).dated
        page = [
            (key, Trashed(TreeItem(paths.join(top, path), node), change.time, change.author))
            for key, (path, node, seq) in islice((it for it in keyed if it[0] > after), limit + 1)
            for change in [dated(rows.change(seq))]
        ]
        end = page[limit - 1][0] if len(page) > limit else None
        left_out = (
            each
            for key, folder in hidden.items()
            if key > after and (end is None or key < end)
            for each in (_trash_in(rows, paths.join(top, folder)) if folder else [key])
        )
        return TrashPage(*page_of(page, limit), len(list(islice(left_out, MOST_LEFT_OUT))))


def _trash_in(rows: Rows, folder: bytes) -> Iterator[trash.TrashItem]:
    return trash.in_folders(rows, trash.folders_at(rows, folder))


def _trash_key(path: bytes, node: Node) -> bytes:
    """Sorts as the trash is walked, files before folders. A folder's starts those of its files."""
    *folders, name = (*paths.parts(path), b"") if node.is_folder else path.split(b"/")
    above = b"".join(b"\2" + folder + b"\0" for folder in folders)
    return above if node.is_folder else above + b"\1" + name


def purge_trash(
    server: Server, caller: Caller, ref: Ref, older_than: int = 0, upto: int = LARGEST
) -> Purged:
    """Erase what was deleted at or under a path by a seq. Writers do not wait for the planning."""
    now = time.time_ns()
    with server.pool.reading(caller.tenant) as rows:
        upto = Ages(rows).old_seq(older_than) if older_than else upto
        policy = pruning.Policy(upto=upto, deleted_only=True)
        top = locate_ever(rows, caller, Right.ERASE, ref).path
        with pruning.planning(rows, top, policy) as plan:
            counts = [(len(loss.versions), loss.spared) for loss in plan.losses()]
            operations, count = list(plan.operations(now)), sum(1 for _ in plan.purged)
        # Forgetting would leave those that a snapshot shows.
        folders = deletions.folders(rows, trash.folders_at(rows, top), upto)
        operations += (Purge(now, some) for some in pruning.batches(folders))
    with writing(server.pool, caller.tenant) as tx:
        apply(tx, caller, operations)
    forgetting.forget(server, caller, top, policy._replace(upto=min(upto, plan.head)))
    return Purged(count, sum(lost for lost, _ in counts), sum(spared for _, spared in counts))


def changes(
    server: Server, caller: Caller, ref: Ref, cursor: str = "", limit: int = DEFAULT_ITEMS
) -> Happened:
    """What the next `limit` changes did at or under a path. The cursor `now` skips the past."""
    start = page_start("" if cursor == "now" else cursor, limit)
    with server.pool.session(caller.tenant, steady=True) as session:
        caller = grants.caller_of(session, caller.account)  # The request may have waited long.
        rows, head = Rows(session), head_of(session)
        top, epoch = locate(rows, caller, Right.PAST, ref).path, head.epoch.to_bytes(4)
        after = head.seq if cursor == "now" else int.from_bytes(start[4:12])
        if start and (len(start) not in (12, 20) or after > head.seq) and start[:4] == epoch:
            raise Misuse("The cursor is not one of this tenant's")
        if start and start[:4] != epoch:
            cause = "The cursor is from before the server was recovered"
            raise BvfsError(errno.ESTALE, cause, "List the tree again, and go on from `now`")
        # Whoever has listed that moment would never hear that a forgotten file was deleted.
        if start and gaps.made_since(rows, after, int.from_bytes(start[12:]) or after):
            cause = "Some changes after the cursor are gone: they were pruned"
            raise BvfsError(errno.ESTALE, cause, "List the tree again, and go on from `now`")
        page = rows.changes(after, limit)
        events = [
            each._replace(path=paths.join(top, each.path), old_path=paths.join(top, each.old_path))
            for each in Events(rows, top).of(page)
        ]
    last = page[-1].seq if page else after
    read_at = head.seq.to_bytes(8) if last < head.seq else b""
    return Happened(events, (epoch + last.to_bytes(8) + read_at).hex(), last < head.seq)


def locate_ever(rows: Rows, caller: Caller, right: Right, ref: Ref) -> TreePlace:
    place = locate(rows, caller, right, ref)
    if not place.node and not Chains(rows).of(place.path):
        raise Refused(errno.ENOENT, place.path)
    return place
