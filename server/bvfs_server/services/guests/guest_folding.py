"""Folding the old part of guests' views, up to a seq that is then the view's *floor*.

The server needs a view's past only to bring a device forward. A device whose cursor is below the
floor loads all rows again, and finds what a retention would have left: the names and the versions
that the tree still has, and forgotten ranges between them. Other devices keep their own past.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from typing import NamedTuple
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.content.manifest import Manifests, parse, runs_of
from bvfs.model.activities import NOBODY, Activity
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Forgotten, decode, encode
from bvfs.namespace.history.ages import Ages
from bvfs_server.db.connections import DbSession
from bvfs_server.services.accounts import devices
from bvfs_server.services.guests.guest_rows import ADD_ROW, DROP_ROW, Fields, packed, unpacked
from bvfs_server.services.server import CODING, Server


class _ViewRow(NamedTuple):
    kind: str
    key: bytes
    until: int
    since: int
    data: bytes

    @property
    def fields(self) -> Fields:
        return unpacked(self.kind, self.data)

    def having(self, **fields: object) -> "_ViewRow":
        return self._replace(data=packed(self.kind, self.fields | fields))


def fold_old(server: Server, tenant: UUID) -> None:
    with server.pool.session(tenant) as session:
        old_time = Ages(Rows(session)).old_time(devices.ABSENCE)
        views = session.query("SELECT device FROM guest_view WHERE seq > floor")
    for (device,) in views:
        with server.pool.session(tenant) as session:
            _fold(session, device, old_time)


def _fold(session: DbSession, device: bytes, old_time: int) -> None:
    lock = "SELECT floor, seq FROM guest_view WHERE device = ? FOR UPDATE"
    earlier, head = session.one(lock, device) or (0, 0)
    if (floor := _last_old(session, device, earlier, head, old_time)) <= earlier:
        return
    sql = """SELECT kind, key, until, since, fields FROM guest_row WHERE device = ?
        AND (since <= ? OR kind NOT IN ('change', 'activity')) ORDER BY since"""
    had = list(map(_ViewRow._make, session.query(sql, device, floor)))
    left = set(_folded(had, floor))
    session.executemany(DROP_ROW, [(device, *row[:3]) for row in had if row not in left])
    session.executemany(ADD_ROW, [(device, *row) for row in left.difference(had)])
    session.query("UPDATE guest_view SET floor = ? WHERE device = ?", floor, device)


def _last_old(session: DbSession, device: bytes, floor: int, head: int, old_time: int) -> int:
    """The end of the last activity that is old, as are all before it."""
    sql = """SELECT kind, since, fields FROM guest_row
        WHERE device = ? AND since > ? AND kind IN ('activity', 'change') ORDER BY since, kind"""
    for kind, seq, data in session.query(sql, device, floor):
        if kind == "activity":
            floor = seq - 1
        elif unpacked(kind, data)["time"] > old_time:
            return floor
    return head


def _folded(had: list[_ViewRow], floor: int) -> list[_ViewRow]:
    tables = defaultdict[str, list[_ViewRow]](list)
    for row in had:
        if row.until > floor or row.kind in ("node", "entry"):
            tables[row.kind].append(row)
    kept = {_version_of(row) for row in tables["version"] if row.fields["manifest"] is not None}
    tables["node"] = list(_nodes(tables["node"], kept, floor))
    needed = kept | set(map(_version_of, tables["node"]))
    tables["version"] = [
        r for r in tables["version"] if r.since > floor or _version_of(r) in needed
    ]
    tables["page"] = _pages(tables["page"], tables["version"])
    changes, first = tables.pop("change"), tables["activity"][0]
    tables["activity"] = [first.having(**Activity(NOBODY, "", "")._asdict())]
    left = [row for table in tables.values() for row in table]
    ends = {floor, *(row.since - 1 for row in tables["setback"])}
    ends.update(seq for row in left for seq in (row.since, row.until))
    return [*left, *_ranges(changes, ends)]


def _version_of(row: _ViewRow) -> tuple[NodeId, int]:
    fields = row.fields
    if row.kind == "node":
        return fields["id"], fields["version"]
    return fields["node"], fields["number"]


def _nodes(rows: list[_ViewRow], kept: set[tuple[NodeId, int]], floor: int) -> Iterator[_ViewRow]:
    """One row stands for those in a row that agree in their content."""

    def state(row: _ViewRow) -> object:
        version = _version_of(row)
        if row.until > floor:
            return row
        return row.key, row.fields["links"] > 0, version in kept and version

    for _, found in groupby(sorted(rows), state):
        run = list(found)
        yield run[-1]._replace(since=run[0].since)


def _pages(rows: list[_ViewRow], versions: Iterable[_ViewRow]) -> list[_ViewRow]:
    by_name, used = {row.key: row for row in rows}, set[bytes]()
    manifests = Manifests(lambda name: by_name[name].fields["data"], CODING.digest)
    for version in versions:
        for _ in runs_of(manifests, parse(version.fields["manifest"] or b""), used):
            pass
    return [row for row in rows if row.key in used]


def _ranges(changes: list[_ViewRow], ends: set[int]) -> Iterator[_ViewRow]:
    """A seq at which a row begins or ends keeps its own time."""
    stops = [at for at, row in enumerate(changes, 1) if row.since in ends]
    for start, stop in pairwise([0, *stops]):
        first, last = changes[start], changes[stop - 1]
        began = decode(first.fields["operation"])
        if not isinstance(began, Forgotten):
            began = Forgotten(0, first.since, first.fields["time"])
        yield last.having(node=ROOT, operation=encode(began._replace(time=last.fields["time"])))
