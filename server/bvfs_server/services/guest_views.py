"""What a guest's device pulls: a catalog of its own, which follows the present of the shares.

Its seq rises only when it changes, so not even that tells of work elsewhere in the tree.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

from bvfs.catalog import chunks
from bvfs.catalog.replication import TABLES, Batch, Kind
from bvfs.catalog.rows import Rows
from bvfs.content.manifest import Manifests, parse
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.operations import Make, Operation, Rename, SetAttrs, Unlink, encode
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.sync import answers, wire
from bvfs.upkeep.reach import chunks_of
from bvfs_server.db.locations import pages_of
from bvfs_server.db.pool import Pool
from bvfs_server.db.session import Session
from bvfs_server.db.writing import head_of
from bvfs_server.services import grants, guest_chunks, guest_rows
from bvfs_server.services.callers import Caller
from bvfs_server.services.guest_journal import Story
from bvfs_server.services.guest_rows import SEQ_COLUMNS, Fields, Key, columns_of, key_of
from bvfs_server.services.server import CODING

_LASTING = {name for name, table in TABLES.items() if table.kind is Kind.ADDED}
_TOUCHED = """SELECT 1 FROM (
        SELECT id FROM node WHERE since > ?1 UNION SELECT node FROM label WHERE since > ?1
        UNION SELECT node FROM label WHERE until > ?1 AND until < 9223372036854775807
    ) changed JOIN guest_row ON device = ?2 AND kind = 'node' AND key = changed.id
    WHERE changed.id <> ALL(?3) LIMIT 1"""


class View(NamedTuple):
    seq: int
    time: int
    tree_seq: int
    outline: bytes  # A hash of the shared nodes and the way to them.


class _Step(NamedTuple):
    view: View
    closed: list[Key]
    opened: dict[Key, bytes]
    chunks: list[guest_chunks.Shown]
    seq: int = 0  # At which these rows close and open.
    changes: tuple[Fields, ...] = ()


def find(session: Session, device: bytes) -> View:
    sql = "SELECT seq, time, tree_seq, outline FROM guest_view WHERE device = ?"
    return View(*session.query(sql, device)[0])


def begin(session: Session, device: bytes) -> None:
    add = """INSERT INTO guest_view (device, seq, time, tree_seq, outline)
        SELECT ?, 0, 0, seq, '' FROM head ON CONFLICT DO NOTHING"""
    session.query(add, device)


def end_epoch(session: Session, epoch: int, seq: int) -> None:
    """The tree is back at this seq. A backup has no view's rows, so each begins again."""
    note = """INSERT INTO past_view (device, epoch, kept)
        SELECT device, ?, seq FROM guest_view WHERE tree_seq <= ? ON CONFLICT DO NOTHING"""
    session.query(note, epoch, seq)
    session.query("DELETE FROM guest_view")


def kept_of(session: Session, device: bytes, epoch: int) -> int:
    """The seq up to which the tree has all that the device's view of an earlier epoch had."""
    sql = "SELECT kept FROM past_view WHERE device = ? AND epoch = ?"
    return next((seq for (seq,) in session.query(sql, device, epoch)), 0)


def refresh(pool: Pool, caller: Caller, device: bytes) -> None:
    while not _refreshed(pool, caller, device):
        pass


def pulled(pool: Pool, caller: Caller, device: bytes, after: int) -> wire.Pulled:
    """The view is brought up to date first, so it has all that the device has pushed."""
    refresh(pool, caller, device)
    with pool.session(caller.tenant, steady=True) as session:
        answers.require_reached(seq := find(session, device).seq, after)
        return wire.Pulled(seq, seq, tuple(_batches(session, device, after)))


def _refreshed(pool: Pool, caller: Caller, device: bytes) -> bool:
    """False if another request was quicker. The tenant's writers do not wait for this."""
    with pool.session(caller.tenant, steady=True) as session:
        old = find(session, device)
        step = _next_step(session, caller, device, old)
    if step.view == old:
        return True
    with pool.session(caller.tenant) as session:
        swap = """UPDATE guest_view SET seq = ?, time = ?, tree_seq = ?, outline = ?
            WHERE device = ? AND (seq, time, tree_seq, outline) = (?, ?, ?, ?) RETURNING seq"""
        if not session.one(swap, *step.view, device, *old):
            return False
        close = f"""UPDATE guest_row SET until = ?
            WHERE device = ? AND kind = ? AND key = ? AND until = {LIVE}"""
        session.executemany(close, [(step.seq, device, *key) for key in step.closed])
        add = "INSERT INTO guest_row (device, kind, key, until, since, fields) VALUES "
        opened = [(device, *key, LIVE, step.seq, data) for key, data in step.opened.items()]
        for change in step.changes:
            key = key_of("change", change)
            opened.append((device, *key, LIVE, change["seq"], _packed(key, change)))
        session.executemany(f"{add}(?, ?, ?, ?, ?, ?)", opened)
        guest_chunks.note(session, caller, step.chunks)
    return True


def _next_step(session: Session, caller: Caller, device: bytes, old: View) -> _Step:
    rows, head = Rows(session), head_of(session)
    shared = (grants.standing(session, grant.share).covered for grant in caller.grants)
    tops = {node.id for node in map(rows.find_node, shared) if node and node.links}
    way = guest_rows.way_to(rows, tops)
    outline = CODING.digest(to_bytes((sorted(tops), way, [g.seq for g in caller.grants])))
    view = old._replace(tree_seq=head.seq, outline=outline)
    bare = [
        f for f in {ROOT, *(name[0] for name in way)} if not tops & grants.folders_above(rows, f)
    ]
    if outline == old.outline and not session.one(_TOUCHED, old.tree_seq, device, bare):
        return _Step(view, [], {}, [])

    sql = f"""SELECT kind, key, fields FROM guest_row
        WHERE device = ? AND kind <> 'change' AND until = {LIVE}"""
    told = {(kind, key): fields for kind, key, fields in session.query(sql, device)}
    now = guest_rows.present(rows, tops)
    sql = "SELECT node, max(seq) FROM change WHERE seq > ? AND device = ? GROUP BY node"
    own: dict[NodeId, int] = dict(rows.query(sql, old.tree_seq, device))
    for node in _departed(rows, own, told, now):
        now["node", node["id"]] = guest_rows.deleted(node)
    changed = {key: each for key, each in now.items() if told.get(key) != _packed(key, each)}
    left = (now if outline != old.outline else changed).items()
    gone = [each["id"] for (table, _), each in left if table == "node" and not each["links"]]
    stubs = _stubs(told, {node for node in gone if not grants.covering(rows, caller.grants, node)})
    changed.update(stubs)
    closed = [k for k in told if k in changed or not (k in now or k[0] in _LASTING)]
    if not (changed or closed):
        return _Step(view, [], {}, [])

    nodes = [each for (table, _), each in changed.items() if table == "node"]
    versions = guest_rows.versions_of(rows, nodes)
    shown, pages = _contents(rows, versions)
    added = [
        *(("version", each) for each in versions),
        *(("page", {"id": name, "data": data}) for name, data in pages_of(session, pages).items()),
    ]
    changed.update((key, each) for table, each in added if (key := key_of(table, each)) not in told)
    opened = {key: _packed(key, each) for key, each in changed.items()}

    moment = max(time.time_ns(), old.time)
    was = {key: _unpacked(key, data) for key, data in told.items() if key[0] not in _LASTING}
    story = Story(was, now if old.seq else {}, versions, moment)  # The first step is no news.
    operations = [*story.before, SetAttrs(moment, ROOT), *story.after]
    is_own = _own_work(rows, own, story)
    changes = tuple(
        {"seq": seq, "time": moment, "author": story.author_of(op), "node": op.node}
        | {"device": device if is_own(op) else wire.HEARSAY, "operation": encode(op)}
        for seq, op in enumerate(operations, old.seq + 1)
    )
    view = view._replace(seq=old.seq + len(changes), time=moment)
    return _Step(view, closed, opened, shown, old.seq + len(story.before) + 1, changes)


def _own_work(rows: Rows, own: Collection[NodeId], story: Story) -> Callable[[Operation], bool]:
    """What the device sends again, if a recovery loses it. It has changed the `own` nodes."""
    done = [op for op in story.after if op.node in own]
    taken = {(op.parent, op.name) for op in done if isinstance(op, Make)}
    taken |= {(op.new_parent, op.new_name) for op in done if isinstance(op, Rename)}

    def is_own(op: Operation) -> bool:
        if isinstance(op, Unlink):  # What has only left the share must not be deleted for that.
            is_meant = op.node in own or (op.parent, op.name) in taken
            return is_meant and not rows.node(op.node).links
        return op.node in own and op.node != ROOT

    return is_own


def _departed(
    rows: Rows, own: dict[NodeId, int], told: dict[Key, bytes], now: dict[Key, Fields]
) -> Iterator[Fields]:
    """Nodes that are no longer in the view, as the device last had them."""
    for key, fields in told.items():
        if key[0] == "node" and key not in now:
            yield _unpacked(key, fields)
    for node, seq in own.items():
        is_gone = ("node", node) not in now or not now["node", node]["links"]
        if is_gone and not rows.node(node).is_folder:
            yield guest_rows.node_at(rows, node, seq)


def _stubs(told: dict[Key, bytes], withdrawn: set[NodeId]) -> dict[Key, Fields]:
    """The versions of these nodes as if pruned, since their bytes can no longer be fetched."""
    versions = ((key, _unpacked(key, data)) for key, data in told.items() if key[0] == "version")
    return {
        key: {**each, "manifest": None}
        for key, each in (versions if withdrawn else ())
        if each["node"] in withdrawn and each["manifest"] is not None
    }


def _contents(rows: Rows, versions: list[Fields]) -> tuple[list[guest_chunks.Shown], set[NodeId]]:
    """The chunks and the manifest pages of these versions."""
    manifests = Manifests(partial(chunks.page, rows), CODING.digest)
    shown, pages = list[guest_chunks.Shown](), set[bytes]()
    for version in versions:
        seen: set[bytes] = set()
        found = set(chunks_of(manifests, parse(version["manifest"] or b""), seen))
        shown += [(chunk, version["node"], version["number"]) for chunk in found]
        pages |= seen - found
    return shown, pages


def _packed(key: Key, fields: Fields) -> bytes:
    return to_bytes([fields[name] for name in columns_of(key[0])])


def _unpacked(key: Key, data: bytes) -> Fields:
    return dict(zip(columns_of(key[0]), from_bytes(data), strict=True))


def _batches(session: Session, device: bytes, after: int) -> Iterator[Batch]:
    sql = f"""SELECT kind, since, until, fields FROM guest_row WHERE device = ?1
        AND (since > ?2 OR (until > ?2 AND until < {LIVE})) ORDER BY since"""
    tables = defaultdict(list)
    for table, since, until, fields in session.query(sql, device, after):
        if until == LIVE or table not in _LASTING:
            tables[table].append((since, until, from_bytes(fields)))
    for table, found in tables.items():
        columns, kept = TABLES[table].columns.split(", "), columns_of(table)
        names = [*kept, *SEQ_COLUMNS]
        order = [names.index(name) for name in columns]
        whole = ((*fields, since, since, until) for since, until, fields in found)
        yield Batch(table, columns, [tuple(row[at] for at in order) for row in whole])
    # A rebase has no other way to take back what the device did to these.
    for name, small in TABLES.items():
        if small.kind is Kind.SMALL:
            yield Batch(name, small.columns.split(", "), [])
