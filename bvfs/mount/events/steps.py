"""The changes that watchers have yet to hear of, and the calls that would have made them."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import trio

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.operations import Place
from bvfs.model.records import Node
from bvfs.mount.events.mimic import ALTER, CREATE, DELETE, RENAME, SAVE
from bvfs.mount.inodes import Known
from bvfs.vault.kernel_cache import News

MOST_CHANGES = 4096  # At three events each, they fit a watcher's queue of the default size.
_PER_TURN = 200


class Mimicked(NamedTuple):
    action: int
    node: Node
    places: tuple[Place, ...]  # A rename's new name comes last. The name may be a folder's ".".
    holders: tuple[int | None, ...]  # The inode at each. If that changes, the step is outdated.


def holder_of(rows: Rows, place: Place) -> int | None:
    return node.inode if (node := rows.child(*place)) else None


class Unheard:
    """Only what the kernel holds can be watched, so the rest is not kept.

    Changes of one name or node join. Past `MOST_CHANGES`, only the folder is noted.
    """

    def __init__(self, rows: Rows, held: Known[NodeId]) -> None:
        self._rows, self._held = rows, held
        self._holders: dict[Place, int | None] = {}
        self._actions: dict[NodeId, int] = {}
        self._folders: set[NodeId] = set()

    def __bool__(self) -> bool:
        return bool(self._holders or self._actions or self._folders)

    async def add(self, news: News) -> None:
        rows = self._rows
        for count, (place, inode) in enumerate(news.holders.items(), 1):
            if self._is_held(place[0]) and self._has_room(place[0]):
                self._holders.setdefault(place, inode)
            if count % _PER_TURN == 0:
                await trio.lowlevel.checkpoint()
        for count, node in enumerate(news.saved | news.altered, 1):
            parent = rows.parent_of(node) or node
            if (self._is_held(parent) or self._is_held(node)) and self._has_room(parent):
                is_saved = node in news.saved or self._actions.get(node) == SAVE
                self._actions[node] = SAVE if is_saved else ALTER
            if count % _PER_TURN == 0:
                await trio.lowlevel.checkpoint()

    def _is_held(self, node: NodeId) -> bool:
        found = self._rows.find_node(node)
        return found is not None and self._held.has(found.inode)

    def _has_room(self, folder: NodeId) -> bool:
        if len(self._holders) + len(self._actions) < MOST_CHANGES:
            return True
        if len(self._folders) < MOST_CHANGES:
            self._folders.add(folder)
        return False

    def take(self, at_once: int) -> Iterator[list[Mimicked]]:
        """All so far, in batches. Each batch is worked out when it is asked for."""
        steps = self._steps(self._holders, self._actions, self._folders)
        self._holders, self._actions, self._folders = {}, {}, set()
        return iter(lambda: list(islice(steps, at_once)), [])

    def _steps(
        self, before: dict[Place, int | None], actions: dict[NodeId, int], folders: set[NodeId]
    ) -> Iterator[Mimicked]:
        rows = self._rows
        now = {at: inode for at, was in before.items() if (inode := holder_of(rows, at)) != was}
        left = {inode: at for at in now if (inode := before[at])}
        moves = {left[inode]: at for at, inode in now.items() if inode and inode in left}
        # In a chain or a ring of renames, one that needs another to go first is no rename.
        moves = {source: at for source, at in moves.items() if at not in moves}
        arrived, written = set(moves.values()), set()

        def step(action: int, inode: int | None, *places: Place) -> Iterator[Mimicked]:
            if inode and (node := rows.numbered(inode)):
                yield Mimicked(action, node, places, tuple(now[place] for place in places))

        for place in now:
            if place not in moves:
                yield from step(DELETE, before[place], place)
        for source, place in moves.items():
            yield from step(RENAME, now[place], source, place)
        for place, inode in now.items():
            for made in () if place in arrived else step(CREATE, inode, place):
                yield made
                if made.node.is_file:
                    yield made._replace(action=SAVE)
                written.add(place)
        for each, action in actions.items():
            if node := rows.find_node(each):
                names = [(entry.parent, entry.name) for entry in rows.entries_of(each)]
                for place in [(each, b".")] if node.is_folder else set(names) - written:
                    yield Mimicked(action, node, (place,), ())
        for node in map(rows.find_node, folders):
            if node:
                yield Mimicked(SAVE, node, ((node.id, b"."),), ())
