"""What a guest's device pulls: a catalog of its own, which follows the present of the shares.

Its seq rises only when it changes, so not even that tells of work elsewhere in the tree.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from operator import itemgetter
from typing import NamedTuple

from bvfs.catalog.replication import BATCH_ROWS, TABLES, Batch, TableKind
from bvfs.catalog.rows import Row, Rows
from bvfs.catalog.tables import gaps
from bvfs.model import activities
from bvfs.model.clock import SLACK
from bvfs.model.ids import LIVE, NOW, ROOT, NodeId
from bvfs.model.operations import Make, Operation, Rename, SetAttrs, Unlink, encode, places_in
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.units import MINUTE
from bvfs.protocol import answers, wire
from bvfs_server.db.connections import DbSession
from bvfs_server.errors import OutOfStep
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import grants
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.guests import guest_chunks, guest_rows
from bvfs_server.services.guests.guest_chunks import Slicer
from bvfs_server.services.guests.guest_journal import Story
from bvfs_server.services.guests.guest_rows import (
    LASTING,
    SEQ_COLUMNS,
    Fields,
    Key,
    columns_of,
    key_of,
    packed,
    unpacked,
)
from bvfs_server.services.guests.guest_steps import Course, Goal
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import edit_locks

_RECHECK = MINUTE  # After a slice could not be read.
_ROWS = f"""DECLARE pulled CURSOR FOR SELECT kind, key, since, until, fields FROM guest_row
    WHERE device = ?1 AND since <= ?3 AND (since > ?2 OR (until > ?2 AND until <= ?3
        AND until < {LIVE})) AND (kind, key, since) > (?4, ?5, ?6) ORDER BY kind, key, since"""


class GuestView(NamedTuple):
    seq: int
    time: int
    tree_seq: int
    outline: bytes  # A hash of the shared nodes and the way to them.
    recheck: int  # When all its versions are to be shown again; 0 if there is no need.
    floor: int  # No device can go on from an earlier cursor: see `guest_folding`.


class _Step(NamedTuple):
    goal: Goal
    view: GuestView
    closed: list[Key]
    opened: dict[Key, bytes]
    chunks: list[guest_chunks.Shown]
    seq: int = 0  # At which these rows close and open.
    changes: tuple[Fields, ...] = ()


def find(session: DbSession, device: bytes) -> GuestView:
    sql = "SELECT seq, time, tree_seq, outline, recheck, floor FROM guest_view WHERE device = ?"
    return GuestView(*session.query(sql, device)[0])


def begin(session: DbSession, device: bytes) -> None:
    add = """INSERT INTO guest_view (device, seq, time, tree_seq, outline)
        SELECT ?, 0, 0, seq, '' FROM head ON CONFLICT DO NOTHING"""
    session.query(add, device)


def end_epoch(session: DbSession, epoch: int, seq: int) -> None:
    """The tree is back at this seq. A backup has no view's rows, so each begins again."""
    note = """INSERT INTO past_view (device, epoch, kept)
        SELECT device, ?, seq FROM guest_view WHERE tree_seq <= ? ON CONFLICT DO NOTHING"""
    session.query(note, epoch, seq)
    session.query("DELETE FROM guest_view")


def kept_of(session: DbSession, device: bytes, epoch: int) -> int:
    """The seq up to which the tree has all that the device's view of an earlier epoch had."""
    sql = "SELECT kept FROM past_view WHERE device = ? AND epoch = ?"
    return next((seq for (seq,) in session.query(sql, device, epoch)), 0)


def refresh(server: Server, caller: Caller, device: bytes) -> None:
    while not _refreshed(server, caller, device):
        pass


def pulled(server: Server, caller: Caller, asked: wire.Pull) -> wire.Pulled:
    """The view is brought up to date first, so it has all that the device has pushed."""
    if not asked.resume:
        refresh(server, caller, asked.device)
    with server.pool.session(caller.tenant, steady=True) as session:
        view = find(session, asked.device)
        start = Position(view.seq, view.floor)
        if asked.resume:
            start = wire.read(Position, asked.resume)
        answers.require_reached(view.seq, max(asked.after, start.upto))
        if start.floor != view.floor:
            raise OutOfStep("The server has tidied up since the last page of this pull")
        terms = wire.Terms(
            tenant_config.for_guests(session), locks=edit_locks.for_devices(session, caller)
        )
        if asked.after and max(asked.after, asked.forgot) < view.floor:
            page = wire.Pulled(asked.after, view.seq, (), must_reload=True)
        else:
            page = _page(session, asked.device, asked.after, start)
        if view.floor > 1 and not (asked.after or asked.resume):
            gap = Batch("gap", TABLES["gap"].columns.split(", "), [gaps.row_before(view.floor)])
            page = page._replace(batches=(*page.batches, gap))
        return page._replace(terms=terms, last_forget=view.floor)


class Position(NamedTuple):
    """All pages tell the view as it was at `upto`, whatever it has become since."""

    upto: int
    floor: int
    table: str = ""
    key: bytes = b""
    since: int = 0


def _page(session: DbSession, device: bytes, after: int, start: Position) -> wire.Pulled:
    """A view's rows change at one seq, so a page may end within it."""
    tables, size = defaultdict[str, list[Row]](list), 0
    for table, key, since, until, fields in _rows(session, device, after, start):
        size += len(fields) + 3 * 9  # With its seqs.
        if tables and size > wire.PULL_BYTES:
            return wire.Pulled(after, start.upto, _batches(tables), resume=to_bytes(start))
        start = start._replace(table=table, key=key, since=since)
        if until > start.upto or table not in LASTING:
            closed = LIVE if until > start.upto else until
            tables[table].append((*from_bytes(fields), since, since, closed))
    return wire.Pulled(start.upto, start.upto, _batches(tables))


def _rows(session: DbSession, device: bytes, after: int, start: Position) -> Iterator[Row]:
    session.query(_ROWS, device, after, start.upto, start.table, start.key, start.since)
    while rows := session.query(f"FETCH {BATCH_ROWS} FROM pulled"):
        yield from rows


def _batches(tables: dict[str, list[Row]]) -> tuple[Batch, ...]:
    batches = []
    for name, table in TABLES.items():
        # A rebase has no other way to take back what the device did to the small tables.
        if name in tables or table.kind is TableKind.SMALL:
            columns, names = table.columns.split(", "), [*columns_of(name), *SEQ_COLUMNS]
            order = [names.index(column) for column in columns]
            rows = [tuple(row[at] for at in order) for row in tables.get(name, ())]
            batches.append(Batch(name, columns, rows))
    return tuple(batches)


def _refreshed(server: Server, caller: Caller, device: bytes) -> bool:
    """False if more steps follow, or another request was quicker. No writer waits for this."""
    with server.pool.session(caller.tenant, steady=True) as session:
        old = find(session, device)
        slicer = Slicer(session, server.signing_key, server.packs_in(caller.tenant, session).fetch)
        step = _next_step(session, slicer, caller, device, old)
    if step.view == old:
        return step.goal.is_present
    with server.pool.session(caller.tenant) as session:
        swap = """UPDATE guest_view SET seq = ?, time = ?, tree_seq = ?, outline = ?, recheck = ?,
            floor = ? WHERE device = ?
            AND (seq, time, tree_seq, outline, recheck, floor) = (?, ?, ?, ?, ?, ?) RETURNING seq"""
        if not session.one(swap, *step.view, device, *old):
            return False
        close = f"""UPDATE guest_row SET until = ?
            WHERE device = ? AND kind = ? AND key = ? AND until = {LIVE}"""
        session.executemany(close, [(step.seq, device, *key) for key in step.closed])
        opened = [(device, *key, LIVE, step.seq, data) for key, data in step.opened.items()]
        journal = [("change", change) for change in step.changes]
        by = step.goal.by or activities.begin("", "")  # Others' programs and ids are not told.
        journal += [("activity", change | by._asdict()) for change in step.changes[:1]]
        for table, row in journal:
            opened.append((device, *key_of(table, row), LIVE, row["seq"], packed(table, row)))
        session.executemany(guest_rows.ADD_ROW, opened)
        guest_chunks.note(session, caller, step.chunks)
    return step.goal.is_present


def _next_step(
    session: DbSession, slicer: Slicer, caller: Caller, device: bytes, old: GuestView
) -> _Step:
    rows, course = Rows(session), Course(session, caller, device, old.tree_seq)
    goal = course.next(old.outline) if old.seq else course.present()
    outline, then = goal.outline, NOW if goal.seq == rows.head() else goal.seq
    view = old._replace(tree_seq=goal.seq, outline=outline)
    is_due = 0 < old.recheck <= time.time_ns()
    if outline == old.outline and not (is_due or course.has_news(goal)):
        return _Step(goal, view, [], {}, [])

    sql = f"""SELECT kind, key, fields FROM guest_row
        WHERE device = ? AND kind NOT IN ('change', 'activity') AND until = {LIVE}"""
    told = {(kind, key): fields for kind, key, fields in session.query(sql, device)}
    now = guest_rows.below(rows, goal.tops, then)
    sql = "SELECT node, max(seq) FROM change WHERE seq > ? AND seq <= ? AND device = ?"
    own: dict[NodeId, int] = dict(
        rows.query(f"{sql} GROUP BY node", old.tree_seq, goal.seq, device)
    )
    for node in _departed(rows, own, told, now):
        now["node", node["id"]] = guest_rows.deleted(node)
    changed = {key: each for key, each in now.items() if told.get(key) != packed(key[0], each)}
    left = (now if outline != old.outline else changed).items()
    gone = [each["id"] for (table, _), each in left if table == "node" and not each["links"]]
    stubs = _stubs(told, {node for node in gone if not grants.covering(rows, caller.grants, node)})
    changed.update(stubs)

    wanted = _versions_to_show(changed, told, is_due) - {
        (v["node"], v["number"]) for v in stubs.values()
    }
    versions = guest_rows.versions_of(rows, wanted)
    shown, pages = _show(session, slicer, device, versions)
    added = [
        *(("version", each) for each in versions),
        *(("page", {"id": name, "data": data}) for name, data in pages.items()),
    ]
    keyed = ((key_of(table, each), each) for table, each in added)
    changed.update((key, each) for key, each in keyed if told.get(key) != packed(key[0], each))
    if slicer.has_stand_ins or is_due:
        view = view._replace(recheck=time.time_ns() + _RECHECK if slicer.has_stand_ins else 0)
    closed = [k for k in told if k in changed or not (k in now or k[0] in LASTING)]
    if not (changed or closed):
        return _Step(goal, view, [], {}, shown)
    opened = {key: packed(key[0], each) for key, each in changed.items()}

    is_set_back = old.time > time.time_ns() + SLACK
    moment = time.time_ns() if is_set_back else max(time.time_ns(), old.time)
    was = {key: unpacked(key[0], data) for key, data in told.items() if key[0] not in LASTING}
    # The first step is no news.
    story = Story(was, now if old.seq else {}, sorted(versions, key=itemgetter("number")), moment)
    mark, authors = SetAttrs(moment, ROOT), set(map(story.author_of, (*story.before, *story.after)))
    operations = [*story.before, mark, *story.after]
    if story.after and (goal.by or len(authors) > 1):
        operations.append(mark)  # An activity goes by the author and device of its last change.
    is_own, at = _own_work(rows, own, story, then), old.seq + len(story.before) + 1
    if is_set_back:  # Like every row, it opens at `at`, so the times go back only there.
        opened[key_of("setback", {"seq": at})] = packed("setback", {})
    changes = tuple(
        {"seq": seq, "time": max(moment, old.time) if seq < at else moment, "node": op.node}
        | {"author": goal.by.author if goal.by else story.author_of(op)}
        | {"device": device if is_own(op) or (goal.by and op is mark) else wire.HEARSAY}
        | {"operation": encode(op)}
        for seq, op in enumerate(operations, old.seq + 1)
    )
    view = view._replace(seq=old.seq + len(changes), time=moment)
    return _Step(goal, view, closed, opened, shown, at, changes)


def _own_work(
    rows: Rows, own: Collection[NodeId], story: Story, seq: int
) -> Callable[[Operation], bool]:
    """What the device sends again, if a recovery loses it. It has changed the `own` nodes."""
    done = [op for op in story.after if op.node in own]
    taken = {places_in(op)[-1] for op in done if isinstance(op, Make | Rename)}

    def is_own(op: Operation) -> bool:
        if isinstance(op, Unlink):  # What has only left the share must not be deleted for that.
            is_meant = op.node in own or (op.parent, op.name) in taken
            return is_meant and not ((node := rows.find_node(op.node, seq)) and node.links)
        return op.node in own and op.node != ROOT

    return is_own


def _departed(
    rows: Rows, own: dict[NodeId, int], told: dict[Key, bytes], now: dict[Key, Fields]
) -> Iterator[Fields]:
    """Nodes that are no longer in the view, as the device last had them."""
    for key, fields in told.items():
        if key[0] == "node" and key not in now:
            yield unpacked(key[0], fields)
    for node, seq in own.items():
        is_gone = ("node", node) not in now or not now["node", node]["links"]
        if is_gone and not rows.node(node).is_folder:
            yield guest_rows.node_at(rows, node, seq)


def _stubs(told: dict[Key, bytes], withdrawn: set[NodeId]) -> dict[Key, Fields]:
    """The versions of these nodes as if pruned, since their bytes can no longer be fetched."""
    versions = ((key, unpacked(key[0], data)) for key, data in told.items() if key[0] == "version")
    return {
        key: {**each, "manifest": None}
        for key, each in (versions if withdrawn else ())
        if each["node"] in withdrawn and each["manifest"] is not None
    }


def _versions_to_show(
    changed: dict[Key, Fields], told: dict[Key, bytes], again: bool
) -> set[tuple[NodeId, int]]:
    """That of a file which has come back into the shares takes the place of its stub."""
    wanted = set()
    for (table, _), node in changed.items():
        if table == "node":
            version = node["id"], node["version"]
            if node["links"] or ("version", to_bytes(version)) not in told:
                wanted.add(version)
    if again:
        had = (unpacked(key[0], data) for key, data in told.items() if key[0] == "version")
        wanted.update((each["node"], each["number"]) for each in had if each["manifest"])
    return wanted


def _show(
    session: DbSession, slicer: Slicer, device: bytes, versions: list[Fields]
) -> tuple[list[guest_chunks.Shown], dict[bytes, bytes]]:
    """Give these versions the device's manifests. Returns their chunks and their pages."""
    kept = {(v["node"], v["number"], v["manifest"]): v for v in versions if v["manifest"]}
    saves = guest_chunks.own_saves(session, device, {node for node, *_ in kept})
    own = {key: manifest for key, manifest in saves.items() if manifest.sources}
    sliced = slicer.sliced({key[2] for key in kept if key not in own})
    shown, pages = list[guest_chunks.Shown](), dict[bytes, bytes]()
    for (node, number, stored), version in kept.items():
        manifest = own.get((node, number, stored)) or sliced[stored]
        version["manifest"] = manifest.root
        shown += [(name, node, number, source) for name, source in manifest.sources.items()]
        pages.update(manifest.pages)
    return shown, pages
