"""Files that are open for writing while a pull changes them.

A writer's base never moves. So its handles go over to a ghost, which has the old bytes and no name,
as if the other device had renamed a new file over it. A ghost that is written to gets a name: the
old one if that is free, and otherwise a conflict name. One that is only closed leaves nothing.
A database that is open with its log goes over with all its files, and they get their names at once.
"""

from dataclasses import replace
from typing import NamedTuple

from blake3 import blake3

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.spill import DiskMap
from bvfs.catalog.tables import provisional, unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import Activity
from bvfs.model.ids import NodeId
from bvfs.model.operations import Link, Make, Place
from bvfs.model.records import Content, Node
from bvfs.namespace import groups
from bvfs.namespace.conflicts.aliases import Whereabouts
from bvfs.namespace.conflicts.intents import Aliases, content_of, fingerprint
from bvfs.namespace.rules import tree_rules
from bvfs.protocol.loading import Loader
from bvfs.protocol.replica_state import ReplicaState
from bvfs.replica.pull.sides import derived_id


class Held(NamedTuple):
    """A file as its writer knows it."""

    node: Node
    content: Content
    place: Place | None
    xattrs: tuple[tuple[bytes, bytes], ...]
    database: NodeId | None = None  # If it is a file of one that is open with its log.

    @property
    def is_index(self) -> bool:
        return bool(self.database and self.place and self.place[1].endswith(groups.INDEX))


def held(rows: Rows, node_id: NodeId) -> Held | None:
    """None if its bytes were erased."""
    node, names = rows.node(node_id), rows.entries_of(node_id)
    place = (names[0].parent, names[0].name) if names else None
    content, xattrs = content_of(rows, node), tuple(rows.xattrs(node).items())
    return content and Held(replace(node), content, place, xattrs)


def with_databases(files: list[Held]) -> list[Held]:
    by_place = {file.place: file for file in files if file.place}
    grouped = {}
    for folder, name in by_place:
        if any((folder, name + ending) in by_place for ending in groups.LOGS):
            for member in filter(None, (by_place.get((folder, n)) for n in groups.members(name))):
                grouped[member.node.id] = by_place[folder, name].node.id
    return [file._replace(database=grouped.get(file.node.id)) for file in files]


def is_as_it_was(rows: Rows, file: Held, node_id: NodeId) -> bool:
    node = rows.find_node(node_id)
    if node is None or bool(node.links) != bool(file.node.links):
        return False
    content = content_of(rows, node)
    return content is not None and content.same_bytes(file.content)


def is_empty(rows: Rows, node_id: NodeId) -> bool:
    node = rows.find_node(node_id)
    return bool(node and node.links and not node.size)


def displace(tx: Transaction, file: Held) -> NodeId:
    """Make a ghost, which takes over the file's inode number."""
    old = file.node.id
    ghost = old[:9] + blake3(old + tx.device + b"ghost %d" % tx.next_inode()).digest(7)
    if provisional.inode_of(tx, old) == file.node.inode:
        provisional.set_inode(tx, old, tx.last_inode)
    provisional.add_ghost(tx, ghost, file.node, file.content)
    provisional.reload(tx)
    return ghost


def name_ghosts(
    tx: Transaction,
    ghosts: dict[NodeId, Held],
    state: ReplicaState,
    device: str,
    by: Activity,
    time: int,
) -> None:
    """One file, or those of one database."""
    places = {ghost: file.place for ghost, file in ghosts.items() if file.place}
    places = {ghost: (_synced(tx, at, by, time), name) for ghost, (at, name) in places.items()}
    (folder, own), where = min(places.values()), _whereabouts(tx, device, by)
    if len(ghosts) > 1:
        folder = where.living(folder, time)
        index = tx.entry(folder, own + groups.INDEX)
        name = where.free_for_database((folder, own), time, must_leave=index is not None)
    for ghost, place in sorted(places.items(), key=lambda each: each[1]):
        node, file = tx.node(ghost), ghosts[ghost]
        provisional.drop_ghost(tx, ghost)
        loader = Loader(tx, state, DiskMap([(ghost, node.inode)]))
        wanted = (folder, name + place[1][len(own) :]) if len(ghosts) > 1 else place
        place = where.vacant(wanted, time, node.mode)
        make = Make(time, ghost, *place, node.mode, node.uid, node.gid, xattrs=file.xattrs)
        base = None if place == places[ghost] else fingerprint(file.content)
        loader.apply(make._replace(content=file.content, mtime=node.mtime, started_from=base), by)


def _synced(tx: Transaction, folder: NodeId, by: Activity, time: int) -> NodeId:
    """A folder that the server has forgotten is kept only here, so its path is made anew."""
    node = tx.find_node(folder)
    if not node or node.links or not (unsynced.has(tx, folder) and unsynced.is_host(tx, folder)):
        return folder
    last = past.entries_ever(tx, folder)[-1]
    where = _whereabouts(tx, "", by)
    parent = where.living(_synced(tx, last.parent, by, time), time)
    if holder := tx.child(parent, last.name):
        return holder.id if holder.is_folder else parent
    new = derived_id(folder, tx.head())
    tree_rules.apply(tx, Make(time, new, parent, last.name, node.mode, node.uid, node.gid), by)
    return new


def deleted_elsewhere(tx: Transaction, node: NodeId) -> Place | None:
    """The name that another device took from a file, which the kernel opened before it was told."""
    entries = past.entries_ever(tx, node)
    if entries and tx.change(entries[-1].until).device != tx.device:
        return entries[-1].parent, entries[-1].name
    return None


def name_again(
    tx: Transaction, node: NodeId, place: Place, device: str, by: Activity, time: int
) -> None:
    place = _whereabouts(tx, device, by).vacant(place, time, tx.node(node).mode)
    tree_rules.apply(tx, Link(time, node, *place), by)


def _whereabouts(tx: Transaction, device: str, by: Activity) -> Whereabouts:
    return Whereabouts(tx, device, Aliases(), lambda op: tree_rules.apply(tx, op, by))
