"""Rebase: drop the provisional rows, load the server's, and make the pending changes again.

What the conflict rules make of a pending change takes its place in the queue. So no push may be
under way, and the pages must reach every change that the server has acknowledged.
"""

import errno
import logging
from collections.abc import Iterable, Iterator
from dataclasses import fields
from operator import attrgetter
from stat import S_ISREG
from typing import NamedTuple, TypeVar

import zstandard

from bvfs.catalog import past, rewrites
from bvfs.catalog.replication import Batch
from bvfs.catalog.spill import DiskMap
from bvfs.catalog.tables import clocks, gaps, provisional, unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, ROOT_INODE, NodeId
from bvfs.model.operations import Link, Operation, Place, nodes_in, places_in
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.records import Node
from bvfs.namespace import paths
from bvfs.namespace.conflicts.intents import Aliases
from bvfs.protocol.loading import Loader, forgotten_in
from bvfs.protocol.replica_state import ReplicaState, save
from bvfs.replica.pull import open_files
from bvfs.replica.pull.contests import Contests
from bvfs.replica.pull.open_files import Held
from bvfs.replica.pull.preparation import Preparation, Unprepared
from bvfs.replica.pull.vanished import ResolverAfterForgetting, Traces, keep_folders, traces_of
from bvfs.replica.push import queue
from bvfs.replica.push.queue import Pending
from bvfs.replica.unsynced.rebasing import UnsyncedRebase
from bvfs.replica.unsynced.sorter import Review
from bvfs.vault.kernel_cache import News

T = TypeVar("T")
_SHOWN = [field.name for field in fields(Node) if field.name not in ("id", "since")]
_shown = attrgetter(*_SHOWN)
log = logging.getLogger(__name__)
_PAGES_IN_MEMORY = 2


class Appearance:
    """Which names and nodes a rebase leaves looking different. Most of what it rewrites does not.

    Note each name and node before it first changes.
    """

    def __init__(self, tx: Transaction) -> None:
        self._tx = tx
        self._holders = DiskMap[Place, int | None]()
        self._nodes = DiskMap[NodeId, bytes | None]()

    def note(self, places: Iterable[Place] = (), nodes: Iterable[NodeId] = ()) -> None:
        """Call it between operations."""
        self._note(self._trimming(places), self._trimming(nodes))

    def _note(self, places: Iterable[Place], nodes: Iterable[NodeId]) -> None:
        for place in places:
            if place not in self._holders:
                self._holders[place] = self._holder(place)
        for node in nodes:
            if node not in self._nodes:
                self._nodes[node] = self._look(node)

    def note_batch(self, batch: Batch) -> None:
        if batch.table == "entry":
            parent, name = map(batch.columns.index, ("parent", "name"))
            self.note(places=((row[parent], row[name]) for row in batch.rows))
        elif batch.table == "node":
            node = batch.columns.index("id")
            self.note(nodes=(row[node] for row in batch.rows))
        elif batch.table == rewrites.DROPPED:
            self._note_leaving(node for kind, node, _, _ in batch.rows if kind == "entry")
        elif batch.table == "change":
            self._note_leaving(spent.node for spent in forgotten_in(batch))

    def _note_leaving(self, nodes: Iterable[NodeId]) -> None:
        for node in nodes:
            self.note([(each.parent, each.name) for each in self._tx.entries_of(node)], [node])

    def note_operation(self, op: Operation) -> None:
        places = places_in(op)
        self._note(places, nodes_in(op) + [parent for parent, _ in places])

    def changed(self) -> tuple[set[Place], set[NodeId]]:
        holders, looks = self._trimming(self._holders.items()), self._trimming(self._nodes.items())
        places = {place for place, was in holders if self._holder(place) != was}
        nodes = {node for node, was in looks if was and self._look(node) != was}
        return places, nodes | {parent for parent, _ in places}

    def old_sizes(self, nodes: Iterable[NodeId]) -> dict[int, int]:
        """The size that each file among these had, by the inode number that it had."""
        packed = filter(None, map(self._nodes.get, nodes))
        looks = (dict(zip(_SHOWN, from_bytes(look), strict=True)) for look in packed)
        return {look["inode"]: look["size"] for look in looks if S_ISREG(look["mode"])}

    def news(self, places: set[Place], nodes: set[NodeId]) -> News:
        """Of what `changed` gave. Times that only follow from a change of names are no news."""
        news = News()
        news.holders = {place: self._holders.get(place) for place in places}
        parents, renamed = {parent for parent, _ in places}, set(news.holders.values())
        for node in self._trimming(nodes):
            if (look := self._nodes.get(node)) and (now := self._tx.find_node(node)):
                was = zip(_SHOWN, from_bytes(look), strict=True)
                differing = {field for field, value in was if getattr(now, field) != value}
                if node in parents or now.inode in renamed:
                    differing -= {"ctime", "mtime", "links"} if now.is_folder else {"ctime"}
                if now.is_file and differing & {"version", "size"}:
                    news.saved.add(node)
                elif differing:
                    news.altered.add(node)
        return news

    def _trimming(self, items: Iterable[T]) -> Iterator[T]:
        """A rebase is one step, so nothing else bounds the transaction's caches meanwhile."""
        for item in items:
            self._tx.trim()
            yield item

    def _holder(self, place: Place) -> int | None:
        entry = self._tx.entry(*place)
        return self._tx.node(entry.node).inode if entry else None

    def _look(self, node: NodeId) -> bytes | None:
        """Packed, since a long queue has many nodes."""
        found = self._tx.find_node(node)
        return None if found is None else to_bytes(_shown(found))


class Pages:
    """What was pulled, from the cursor up to `seq`, while it waits for its rebase."""

    def __init__(self, cursor: int, *, is_reload: bool = False) -> None:
        self.seq, self._count = cursor, 0
        self.is_reload = is_reload  # They take the place of all the server's rows.
        self.forgets = False  # Whether nodes that the replica has may be gone.
        self._packed = DiskMap[int, bytes](in_memory=_PAGES_IN_MEMORY)

    def add(self, seq: int, batches: tuple[Batch, ...]) -> None:
        self._packed[self._count] = zstandard.compress(to_bytes(batches), 1)
        self.seq, self._count = seq, self._count + 1
        self.forgets |= any(any(forgotten_in(each)) for each in batches if each.table == "change")

    def batches(self) -> Iterator[Batch]:
        for number in range(self._count):
            page = zstandard.decompress(self._packed.get(number) or b"")
            for table, columns, rows in from_bytes(page):
                yield Batch(table, list(columns), rows)


class Writers(NamedTuple):
    """The files that are open for writing."""

    staying: set[NodeId]  # These keep the bytes that they opened.
    following: set[NodeId]  # These get each new version, for as long as their nodes are known.
    locked: set[NodeId]  # Lock files, which take an emptying even if they stay.


class Rebased(NamedTuple):
    state: ReplicaState
    places: set[Place]  # The names, and then the nodes, that look different.
    nodes: set[NodeId]
    moved: dict[NodeId, NodeId]  # Handles and inode numbers follow these.
    ghosts: dict[NodeId, Held]
    old_sizes: dict[int, int]  # By inode number, of the files that look different.
    news: News
    has_published: bool  # Whether unsynced nodes became synced.


def rebase(
    tx: Transaction,
    state: ReplicaState,
    pulled: Pages,
    device: str,
    writers: Writers,
    unpark: bool,
    unsaved: list[NodeId],
    needs: Preparation,
    review: Review,
    lag: int,
) -> Rebased:
    """One step of the catalog, so that it shows all at once. Raises Unprepared.

    `unsaved` are the open files that have spools. The server's clock is `lag` ahead of this one.
    """
    assert pulled.seq >= state.reach
    parked, writing = provisional.parked(tx), writers.staying
    staying = UnsyncedRebase(tx, state, pulled.batches, pulled.seq, device, review)
    waiting = queue.waiting(tx, state, parked, staying.carried)
    if unpark and parked:
        waiting, parked = queue.without_discarded(waiting, writing), {}
    errors = queue.clock_errors(tx, waiting, state, lag)
    held = [file for node in sorted(writing) if (file := open_files.held(tx, node))]
    held = open_files.with_databases(held)
    contests = Contests(tx, state, waiting, unsaved, needs)
    aliases, last_inode = state.aliases(), tx.last_inode
    start, vanished = 0 if pulled.is_reload else state.cursor, None
    if pulled.forgets:
        following = [
            file for node in sorted(writers.following) if (file := open_files.held(tx, node))
        ]
        folders = (file.place[0] for file in held + following if file.place)
        needed = [state.top, *unsynced.hosts(tx), *folders]
        vanished = traces_of(tx, state, waiting, needed)
    links = [each for each in waiting if isinstance(each.intent.operation, Link)]
    linked = traces_of(tx, state, links, ())

    appearance, inodes = Appearance(tx), DiskMap(provisional.nodes_changed(tx, start))
    for names in provisional.names_changed(tx, start):
        appearance.note(names)
    appearance.note(nodes=inodes)
    for batch in pulled.batches():
        appearance.note_batch(batch)
    loader = Loader(tx, state, DiskMap(inodes.items()))
    provisional.drop_after(tx, state.cursor)
    if pulled.is_reload:
        provisional.drop_servers_rows(tx)
    staying.before_load()
    for batch in pulled.batches():
        loader.load(batch)
    loader.finish()
    if vanished is not None:
        vanished = {node: trace for node, trace in vanished.items() if not tx.find_node(node)}
        for node, trace in vanished.items():
            inodes[node] = trace.node.inode
        staying.hosts.update(keep_folders(tx, vanished, needed))
        held += [file for file in following if not tx.find_node(file.node.id)]
        clocks.thin_boots(tx, gaps.horizon(tx))
    if tx.find_node(state.top) is None:
        cause = "The server was recovered, and does not have or share this mount's folder"
        raise BvfsError(errno.ENOENT, cause, "Ask a member to share it again")
    steps = loader, appearance, contests, staying
    dropped = _replay(tx, state.top, waiting, parked, device, aliases, vanished, linked, *steps)
    if needs.is_lacking:
        raise Unprepared

    moved = {old: new for old in aliases.nodes if (new := aliases.node(old)) != old}
    moved.pop(state.top, None)
    top = _folder_in_place_of(tx, state.top)
    for node in {*moved, *moved.values(), *writing}:  # Each name follows a new inode number.
        appearance.note([(entry.parent, entry.name) for entry in tx.entries_of(node)])
    emptied = {node for node in writers.locked if open_files.is_empty(tx, moved.get(node, node))}
    ghosts = _displace(tx, held, moved, emptied)
    _pass_on_inodes(tx, moved, inodes, last_inode)
    if top != state.top:
        moved[state.top] = top
        provisional.set_inode(tx, state.top, tx.node(top).inode)
        provisional.set_inode(tx, top, ROOT_INODE)
    provisional.reload(tx)
    holds = state.holds if waiting or held or unsynced.borrowed(tx, 1) else pulled.seq
    places, nodes = appearance.changed()
    news = appearance.news(places, nodes)
    if top != state.top:
        ever = (*past.entries_in(tx, state.top), *past.entries_in(tx, top))
        places.update((top, entry.name) for entry in ever)
    state = state.at(pulled.seq).after_dropping(dropped)._replace(top=top, holds=holds)
    state = state._replace(corrections=queue.corrections(tx, pulled.seq, errors))
    if pulled.is_reload:
        state = state._replace(horizon=0, scanning=())
    save(tx, state)
    old_sizes = appearance.old_sizes(nodes)
    return Rebased(
        state,
        places,
        nodes | set(moved.values()),
        moved,
        ghosts,
        old_sizes,
        news,
        staying.has_published,
    )


def _replay(
    tx: Transaction,
    top: NodeId,
    waiting: list[Pending],
    parked: dict[int, BvfsError],
    device: str,
    aliases: Aliases,
    vanished: Traces | None,
    linked: Traces,
    loader: Loader,
    appearance: Appearance,
    contests: Contests,
    staying: UnsyncedRebase,
) -> list[bytes]:
    """Returns the new paths of the renames that were dropped, since their files are erased."""

    def apply_as_it_is(operation: Operation, by: Activity) -> None:
        appearance.note_operation(operation)
        loader.apply(operation, by)

    def apply(operation: Operation, by: Activity | None = None) -> None:
        staying.apply(operation, by or each.by, None if by else each.intent.operation)

    staying.after_load(aliases, appearance.note, apply_as_it_is)

    resolver, still_parked = ResolverAfterForgetting(tx, device, aliases, apply), {}
    resolver.top, resolver.vanished = top, {} if vanished is None else vanished
    resolver.linked = linked
    contests.begin(aliases, apply, device, vanished)
    for each in waiting:
        tx.trim()
        first = tx.seq
        try:
            contests.settle(each, resolver)
        except BvfsError as error:
            if tx.torn or each.content is not None:
                raise
            log.warning("A change that holds no content is no longer possible: %s", error)
        if each.seq in parked:
            still_parked.update(dict.fromkeys(range(first, tx.seq), parked[each.seq]))
    contests.finish()
    staying.after_replay()
    provisional.put_parked(tx, still_parked)
    return resolver.dropped()


def _folder_in_place_of(tx: Transaction, top: NodeId) -> NodeId:
    """A mounted folder that was deleted gives way to the next that has its path."""
    if not tx.node(top).links:
        for last in past.entries_ever(tx, top)[-1:]:
            path = paths.path_of(tx, top, last.until - 1)
            if path and (found := paths.find(tx, path)) and found.is_folder:
                return found.id
    return top


def _displace(
    tx: Transaction, held: list[Held], moved: dict[NodeId, NodeId], emptied: set[NodeId]
) -> dict[NodeId, Held]:
    ghosts = {}
    taken = {file.node.id for file in held}  # Two writers' spools cannot become one.
    outdated = {
        file.database or file.node.id
        for file in held
        if not (file.is_index or file.node.id in emptied)
        and not open_files.is_as_it_was(tx, file, moved.get(file.node.id, file.node.id))
    }
    for file in held:
        old = file.node.id
        new = moved.get(old, old)
        if (
            (new != old and new in taken)
            or file.database in outdated
            or not (old in emptied or open_files.is_as_it_was(tx, file, new))
        ):
            new = moved[old] = open_files.displace(tx, file)
            ghosts[new] = file if file.database in outdated else file._replace(database=None)
        if new != old:
            taken.add(new)
            provisional.move_spool(tx, old, new)
    return {
        ghost: file._replace(database=file.database and moved[file.database])
        for ghost, file in ghosts.items()
    }


def _pass_on_inodes(
    tx: Transaction, moved: dict[NodeId, NodeId], dropped: DiskMap[NodeId, int], last_inode: int
) -> None:
    """A node that is new here takes the number of the one that it stands for."""
    tx.flush()
    for old, new in moved.items():
        still = provisional.inode_of(tx, old)
        inode = still or dropped.get(old) or LIVE
        if inode <= last_inode < (theirs := provisional.inode_of(tx, new) or 0):
            provisional.set_inode(tx, new, inode)
            provisional.set_inode(tx, old, theirs)
