"""Which group a change belongs to, as far as names and sizes tell. Nothing here reads content.

A group goes by the place of its `.git`, or of its database. The server takes a device's changes to
a group only if no other device has changed that group since the first one pulled. Otherwise the
group is *contested*, and the device settles it as a whole, in its next rebase.
"""

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.operations import (
    Link,
    Make,
    Operation,
    Place,
    Rename,
    Save,
    SetAttrs,
    SetXattr,
    Unlink,
    content_in,
    decode,
    nodes_in,
    places_in,
)
from bvfs.model.records import Node
from bvfs.namespace import groups
from bvfs.namespace.groups import GIT

SETTLING = "sync conflict"  # The name of the activity that settles a contested group.
_LONGEST_MOMENT = 8  # Changes: a database and its companions are each saved, and removed.

_CHANGED = """WITH RECURSIVE changed (parent, name) AS (
    SELECT e.parent, e.name FROM change c CROSS JOIN entry e
        WHERE c.seq > ?1 AND c.device != ?2 AND e.node = c.node
        AND e.until >= c.seq AND +e.since <= c.seq
    UNION SELECT e.parent, e.name FROM changed CROSS JOIN entry e
        WHERE e.node = changed.parent AND e.until > ?1
    ) SELECT parent, name FROM changed"""


class Grouping:
    """Give it the changes in their order. A log's index counts only `with_index`."""

    def __init__(self, rows: Rows, *, with_index: bool = False) -> None:
        self._rows, self._with_index = rows, with_index
        self._repositories: dict[NodeId, Place | None] = {}  # By folder.

    def of(self, seq: int, op: Operation) -> list[Place | None]:
        """The group at each of the places that the change at `seq` touches."""
        if isinstance(op, Link | Rename) and not self._repositories.keys().isdisjoint(nodes_in(op)):
            self._repositories.clear()
        if isinstance(op, Make | Link | Unlink | Rename):
            return [self.at(place, nodes_in(op), seq) for place in places_in(op)]
        if isinstance(op, Save | SetAttrs | SetXattr):
            entries = self._rows.entries_of(op.node, seq)[:1]
            return [self.at((each.parent, each.name), [op.node], seq) for each in entries]
        return []

    def at(self, place: Place, nodes: list[NodeId], seq: int) -> Place | None:
        """The group of a name that these nodes have at `seq`, or had just before."""
        folder, name = place
        if repository := self._repository(folder, seq):
            return repository
        if name == GIT:
            return place
        if name.endswith(groups.INDEX) and not self._with_index:
            return None
        database = groups.database_name(name)
        if database and self._rows.node(nodes[0], seq).is_file:
            beside = self._rows.child(folder, database, seq)
            return (folder, database) if not beside or _is_paged(beside) else None
        for node in nodes:
            now = self._rows.node(node, seq)
            was = self._rows.find_node(node, seq - 1) if now.version and now.since == seq else None
            if groups.may_be_database(now) or (was and groups.may_be_database(was)):
                return place
            if _is_paged(now) and had_log(self._rows, place):
                return place
        return None

    def _repository(self, folder: NodeId, seq: int) -> Place | None:
        """The outermost `.git` that is or holds a folder."""
        way: list[tuple[NodeId, Place]] = []
        while folder not in self._repositories:
            for entry in self._rows.entries_of(folder, seq):
                way.append((folder, (entry.parent, entry.name)))
                folder = entry.parent
                break
            else:
                self._repositories[folder] = None
        found = self._repositories[folder]
        for inner, place in reversed(way):
            found = self._repositories[inner] = found or (place if place[1] == GIT else None)
        return found


def _is_paged(node: Node) -> bool:
    """A new database is empty until it is first saved."""
    return groups.may_be_database(node) or (node.is_file and not node.size)


def had_log(rows: Rows, database: Place) -> bool:
    folder, name = database
    sql = "SELECT 1 FROM entry WHERE parent = ? AND name IN (?, ?) LIMIT 1"
    return bool(rows.query(sql, folder, *(name + ending for ending in groups.LOGS)))


def changed_elsewhere(rows: Rows, after: int, device: bytes) -> set[Place]:
    """It has every group that other devices have changed since a seq, and other places too."""
    found = set()
    for folder, name in rows.query(_CHANGED, after, device):
        if not name.endswith(groups.INDEX):
            found.update([(folder, name), (folder, groups.database_name(name) or name)])
    return found


def moment_start(rows: Rows, seq: int, floor: int) -> int:
    """The latest seq up to this one, and after `floor`, that parts no database from its log."""
    earlier = range(seq, max(floor, seq - _LONGEST_MOMENT), -1)
    return next((each for each in earlier if not _is_midway(rows, each)), seq)


def moment_end(rows: Rows, seq: int) -> int:
    """Likewise, the first from this one on."""
    later = range(seq, seq + _LONGEST_MOMENT)
    return next((each for each in later if not _is_midway(rows, each)), seq)


def _is_midway(rows: Rows, seq: int) -> bool:
    """Whether this change saves one file of a database, and the next belongs with it."""
    changes = rows.changes(seq - 1, 2)
    if len(changes) < 2:
        return False
    first, second = (decode(change.operation) for change in changes)
    if content_in(first) is None or not isinstance(second, Make | Save | Unlink):
        return False
    for one in rows.entries_of(first.node, seq):
        for other in rows.entries_of(second.node, seq + isinstance(second, Make)):
            database = groups.database_name(one.name) or one.name
            if one.parent == other.parent and one.node != other.node:
                is_next_moment = other.name == database and second.time > first.time
                return other.name in groups.members(database) and not is_next_moment
    return False
