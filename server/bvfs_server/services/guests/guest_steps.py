"""Where a guest's view goes next: through the ends of the device's own activities, to the present.

So each of those keeps its id and its exact effect on the guest's mount. The view stops only at
moments at which the device was pushing, and shows only what a pull would have shown then.
"""

from collections.abc import Collection, Sequence
from itertools import groupby
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables.activities import Stretch
from bvfs.model import activities
from bvfs.model.activities import Activity
from bvfs.model.ids import LIVE, NOW, ROOT, NodeId
from bvfs.model.packing import to_bytes
from bvfs_server.db.connections import DbSession
from bvfs_server.services.accounts import grants
from bvfs_server.services.accounts.callers import Caller, Grant
from bvfs_server.services.guests import guest_rows
from bvfs_server.services.server import CODING

SEVERAL = "several commands"
# A step reads the whole view. Where there would be too many, the oldest become one.
_ROWS_TO_READ, _FEWEST_STEPS, _MOST_STEPS = 300_000, 5, 200
_TOUCHED = f"""SELECT 1 FROM (
        SELECT id FROM node WHERE since > ?1 AND since <= ?2
        UNION SELECT node FROM label WHERE since > ?1 AND since <= ?2
        UNION SELECT node FROM label WHERE until > ?1 AND until <= ?2 AND until < {LIVE}
    ) changed WHERE changed.id <> ALL(?4) AND (changed.id = ANY(?5) OR EXISTS (
        SELECT 1 FROM guest_row WHERE device = ?3 AND kind = 'node' AND key = changed.id
    )) LIMIT 1"""
_OWN = """SELECT greatest(a.seq, ?1 + 1),
        coalesce((SELECT min(seq) - 1 FROM activity WHERE seq > a.seq), ?2),
        a.id, c.author, a.program, a.name, a.undoes
    FROM activity a JOIN change c ON c.seq = greatest(a.seq, ?1 + 1)
    WHERE a.seq >= (SELECT max(seq) FROM activity WHERE seq <= ?1 + 1) AND c.device = ?3
    ORDER BY a.seq"""


class Goal(NamedTuple):
    """The shares as they were at a seq of the tree."""

    seq: int
    tops: set[NodeId]
    outline: bytes  # A hash of the shared nodes and the way to them.
    bare: list[NodeId]  # The folders on that way, whose own changes the guest never hears of.
    is_present: bool = False
    by: Activity | None = None  # If all that changes on the way there is the device's own work.


class Course:
    """From a view that shows the tree at `after`. Use it while the session is steady."""

    def __init__(self, session: DbSession, caller: Caller, device: bytes, after: int) -> None:
        self._session, self._caller, self._device, self._after = session, caller, device, after
        self._rows = rows = Rows(session)
        self._head = rows.head()
        shared = {
            g: rows.find_node(grants.standing(session, g.share).covered) for g in caller.grants
        }
        self._tops = {grant: node for grant, node in shared.items() if node and node.links}
        sql = "SELECT node, min(seq) FROM change WHERE seq > ? AND device = ? GROUP BY node"
        self._own_since: dict[NodeId, int] = dict(rows.query(sql, after, device))

    def present(self) -> Goal:
        tops = {node.id for node in self._tops.values()}
        return self._goal(self._head, tops, self._caller.grants)._replace(is_present=True)

    def next(self, outline: bytes) -> Goal:
        """`outline` is the view's."""
        found = self._own_since and self._rows.query(_OWN, self._after, self._head, self._device)
        if not (own := [Stretch(row[0], row[1], Activity(*row[2:])) for row in found or ()]):
            return self.present()
        if self._rows.query("SELECT 1 FROM gap WHERE until > ? LIMIT 1", self._after):
            return self.present()  # The moments on the way are no longer whole.
        held = [grant for grant in self._caller.grants if grant.seq < own[0].first]
        start = self._earlier(own[0].first - 1, held)
        if start and start.outline == outline and not self.has_news(start):
            last, by = self._run(own, start)
            return end._replace(by=by) if (end := self._earlier(last, held)) else self.present()
        return start or self.present()

    def has_news(self, goal: Goal) -> bool:
        return self._is_touched(self._after, goal.seq, goal.bare)

    def _is_touched(
        self, after: int, upto: int, bare: list[NodeId], also: Sequence[NodeId] = ()
    ) -> bool:
        asked = after, upto, self._device, bare, list(also)
        return after < upto and bool(self._session.one(_TOUCHED, *asked))

    def _run(self, own: list[Stretch], start: Goal) -> tuple[int, Activity]:
        """Work elsewhere in the tree does not end it, or the steps would tell of that work."""
        joined = self._first_step(own)
        given = (grant.seq for grant in self._caller.grants if grant.seq >= own[0].first)
        end, run = min(given, default=self._head), own[:1]
        for each in own[1:]:
            if each.by.id not in joined or each.first > end:
                break
            if (last := run[-1].last) + 1 < each.first:
                made = [node for node, seq in self._own_since.items() if seq <= last]
                if self._is_touched(last, each.first - 1, start.bare, made):
                    break
            run.append(each)
        by = run[-1].by
        if any(each.by.id != by.id for each in run):
            by = activities.begin(by.author, "", SEVERAL)
        return min(run[-1].last, end), by

    def _first_step(self, own: list[Stretch]) -> set[int]:
        """The activities in it. None of them is split to save steps."""
        turns = [activity for activity, _ in groupby(each.by.id for each in own)]
        if len(turns) <= _FEWEST_STEPS:
            return {turns[0]}
        sql = f"SELECT count(*) + 1 FROM guest_row WHERE device = ? AND until = {LIVE}"
        [(size,)] = self._session.query(sql, self._device)
        most = min(max(_ROWS_TO_READ // size, _FEWEST_STEPS), _MOST_STEPS)
        if len(turns) <= most:
            return {turns[0]}
        ends, end = {activity: at for at, activity in enumerate(turns)}, len(turns) - most
        for at, activity in enumerate(turns):
            if at <= end:
                end = max(end, ends[activity])
        return set(turns[: end + 1])

    def _earlier(self, seq: int, held: list[Grant]) -> Goal | None:
        """None if a shared node lay elsewhere then, where it may not have been shared."""
        rows, tops = self._rows, set[NodeId]()
        nodes = {node.id: node for grant, node in self._tops.items() if grant in held}
        for node in nodes.values():
            name = rows.entries_of(node.id)[:1]
            if name and nodes.keys() & grants.folders_above(rows, name[0].parent):
                continue  # It lies in another share.
            then: NodeId | None = node.id
            if not node.is_folder:  # A save may have passed the share on since.
                holder = rows.child(name[0].parent, name[0].name, seq)
                is_meant = holder and (holder.id == node.id or self._was_shared(holder.id, seq))
                then = holder.id if holder and is_meant and not holder.is_folder else None
            way = {each[:2] for each in guest_rows.way_to(rows, [node.id])}
            if not then or way != {each[:2] for each in guest_rows.way_to(rows, [then], seq)}:
                return None
            tops.add(then)
        return self._goal(seq, tops, held)

    def _was_shared(self, node: NodeId, seq: int) -> bool:
        sql = f"""SELECT fields FROM guest_row
            WHERE device = ? AND kind = 'node' AND key = ? AND until = {LIVE}"""
        told = self._session.one(sql, self._device, node)
        is_shown = told and guest_rows.unpacked("node", told[0])["links"]
        return bool(is_shown) or self._own_since.get(node, LIVE) <= seq

    def _goal(self, seq: int, tops: set[NodeId], held: Collection[Grant]) -> Goal:
        rows, at = self._rows, NOW if seq == self._head else seq
        way = guest_rows.way_to(rows, tops, at)
        outline = CODING.digest(to_bytes((sorted(tops), way, [grant.seq for grant in held])))
        folders = {ROOT, *(name[0] for name in way)}
        bare = [each for each in folders if not tops & grants.folders_above(rows, each, at)]
        return Goal(seq, tops, outline, bare)
