"""An activity's effect: its net change to each path, from its own stretches alone."""

import errno
import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities, footprints, gaps, journal, remains
from bvfs.catalog.tables.journal import Tear
from bvfs.model.activities import ID_DIGITS, NOBODY, spelled
from bvfs.model.errors import PlainError
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Place
from bvfs.model.records import Content, Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history.diff import Difference, Pair, SameBytes, differences_of
from bvfs.namespace.scratch import Skip, skip_nothing

_FEWEST_DIGITS = 4
_LOOK = "Find its id with `bvfs timeline`"


class Transition(NamedTuple):
    """What a name held before and after. Read a node's xattrs at its `since`."""

    old: Node | None
    new: Node | None


def find(rows: Rows, text: str) -> int:
    """The id of the one activity whose id starts like this."""
    if not re.fullmatch(f"[0-9a-fA-F]{{{_FEWEST_DIGITS},{ID_DIGITS}}}", text):
        digits = f"{_FEWEST_DIGITS} to {ID_DIGITS} hexadecimal digits"
        raise PlainError(
            errno.EINVAL, f"'{shown(text)}' is no activity's id, which is {digits}", hint=_LOOK
        )
    found = activities.with_prefix(rows, text.lower())
    if not found:
        doubt = ", or it was pruned" if activities.exists(rows, NOBODY) else ""
        raise PlainError(errno.ENOENT, f"There is no activity {text}{doubt}", hint=_LOOK)
    if found[1:]:
        cause = f"{text} starts the ids of several activities: {', '.join(map(spelled, found))}"
        raise PlainError(errno.EINVAL, cause, "Give more digits")
    return found[0]


class Effect:
    """It costs in proportion to the activity. Make and use it while the rows are steady.

    `names` has each name that the activity gave, took or changed the node of, with no temporary
    ones. A folder is there only for its own sake: what a moved folder holds is not. A name has one
    transition, unless another activity changed it in between. Then it has several, oldest first.

    With `since`, it is the effect of only the activity's changes from that seq on.
    """

    def __init__(self, rows: Rows, activity: int, since: int = 1) -> None:
        self._rows, self.stretches = rows, activities.stretches(rows, activity, since)
        if not self.stretches:
            raise PlainError(errno.ENOENT, f"There is no activity {spelled(activity)}", hint=_LOOK)
        self.is_incomplete = journal.require_within(rows, activity, Tear.GROUP, since)
        self.activity, self.last = self.stretches[-1].by, self.stretches[-1].last
        self.before = self.stretches[0].first - 1
        self.names: dict[Place, list[Transition]] = {}
        self._net: dict[Place, Transition] = {}  # Also the names that ended as they began.
        self._places: dict[NodeId, Place] = {}  # Of folders.
        for place, steps in self._histories().items():
            net = self._net[place] = Transition(steps[0].old, steps[-1].new)
            changes = [step for step in steps if not self._is_unchanged(*step)]
            if changes and (net.old or net.new):
                self.names[place] = changes
        self._old, self._new = (_FolderPaths(self, side) for side in (0, 1))

    def path_before(self, folder: NodeId) -> bytes:
        """Where a folder would lie without this activity's moves."""
        return self._old.of(folder)

    def path_after(self, folder: NodeId) -> bytes:
        return self._new.of(folder)

    def everywhere(self, top: bytes = b"/") -> list[Pair]:
        """Like `pairs`, by whole paths. Only what moved folders hold is limited to `top`."""
        olds: dict[bytes, Node] = {}
        news: dict[bytes, Node] = {}
        for (parent, name), (old, new) in (*self._net.items(), *self._carried(top)):
            if old:
                olds.setdefault(paths.join(self._old.of(parent), name), old)
            if new:
                news[paths.join(self._new.of(parent), name)] = new
        found = (Pair(path, olds.get(path), news.get(path)) for path in sorted({*olds, *news}))
        changed = (pair for pair in found if not self._is_unchanged(pair.old, pair.new))
        return [pair for pair in changed if not (self.is_incomplete and self._is_leaving(pair))]

    def labelled(self) -> list[Pair]:
        """By whole paths, the files and folders whose labels it changed."""
        rows, last = self._rows, self.last
        nodes = footprints.labelled(rows, self.activity.id, self.before + 1, last)
        found = ((rows.node(node, last), paths.paths_of(rows, node, last)) for node in nodes)
        return [Pair(path, node, node) for node, names in found for path in names]

    def pairs(self, top: bytes = b"/", skip: Skip = skip_nothing) -> list[Pair]:
        """The paths from `top` on that hold another node or state, folders included. By path."""
        covers = Covers(self, top, skip)
        found = ((paths.below(top, pair.path), pair) for pair in self.everywhere(top))
        return [
            pair._replace(path=path)
            for path, pair in found
            if path is not None and not covers.of(pair)
        ]

    def differences(
        self,
        top: bytes = b"/",
        skip: Skip = skip_nothing,
        same_bytes: SameBytes = Content.same_bytes,
    ) -> list[Difference]:
        return differences_of(self._rows, self.pairs(top, skip), same_bytes)

    def left_out(self, top: bytes, skip: Skip) -> int:
        """How many files differ among those that `skip` leaves out. It reads no content."""
        covers = Covers(self, top, skip)
        inside = (pair for pair in self.everywhere(top) if paths.below(top, pair.path) is not None)
        return len(differences_of(self._rows, filter(covers.of, inside)))

    def _histories(self) -> dict[Place, list[Transition]]:
        """Each name's transitions. Those that follow on from each other are joined."""
        histories: dict[Place, list[Transition]] = {}
        for (_, place), (old, new) in sorted(self._by_stretch().items(), key=itemgetter(0)):
            steps = histories.setdefault(place, [])
            if steps and self._is_unchanged(steps[-1].new, old):
                old = steps.pop().old
            steps.append(Transition(old, new))
        return histories

    def _by_stretch(self) -> dict[tuple[int, Place], list[Node | None]]:
        rows, ends = self._rows, {each.first: each.last for each in self.stretches}
        before, after, closed, opened, kept, pruned = footprints.of(
            rows, self.activity.id, self.before + 1, self.last
        )
        found: dict[tuple[int, Place], list[Node | None]] = {}

        # In catalog format 1, a rename could leave its node's row as it was.
        def old_node(first: int, node: NodeId) -> Node:
            return before.get((first, node)) or rows.node(node, first - 1)

        for first, entry in closed:
            found[first, (entry.parent, entry.name)] = [old_node(first, entry.node), None]
        for first, entry in opened:
            node = after.get((first, entry.node)) or rows.node(entry.node, ends[first])
            found.setdefault((first, (entry.parent, entry.name)), [None, None])[1] = node
        for first, entry in sorted(kept, key=itemgetter(0)):
            place, old = (entry.parent, entry.name), old_node(first, entry.node)
            if old.is_folder:
                self._places[entry.node] = place
            if not self._is_unchanged(old, new := after[first, entry.node]):
                found[first, place] = [old, new]
        for first, numbers, entry in pruned:
            if (first, place := (entry.parent, entry.name)) not in found:
                node = old_node(first, entry.node)
                found[first, place] = [_at(rows, node, n) for n in (numbers[0] - 1, numbers[-1])]
        return found

    def _is_unchanged(self, old: Node | None, new: Node | None) -> bool:
        """The same node in the same state. Times alone are no change."""
        if not old or not new:
            return old is new
        same_version = old.id == new.id and old.version == new.version
        return same_version and same_attributes(self._rows, old, new)

    def _is_leaving(self, pair: Pair) -> bool:
        """An erased file may outlast the one that it replaced, or that replaced it."""
        node = None if pair.old and pair.new else pair.old or pair.new
        if not (node and node.version) or self._rows.node(node.id).links:
            return False
        return not remains.has_content(self._rows, node.id)

    def _carried(self, top: bytes) -> Iterator[tuple[Place, Transition]]:
        """What lies untouched in the folders that it moved, as far as that can concern `top`."""
        firsts = [each.first for each in self.stretches]
        todo = [
            (folder, self.stretches[max(bisect_right(firsts, node.since) - 1, 0)].last)
            for folder, (place, node) in self._new.placed.items()
            if self._old.placed.get(folder, (place,))[0] != place
        ]
        seen = {folder for folder, _ in todo}
        while todo:
            folder, seq = todo.pop()
            ends = self._old.of(folder), self._new.of(folder)
            if not any(_are_in_line(top, end) for end in ends):
                continue
            with gaps.passing_over(self._rows):  # The move of the folder is known all the same.
                inside = list(paths.children(self._rows, folder, seq))
            for name, node in inside:
                if (folder, name) not in self._net:
                    yield (folder, name), Transition(node, node)
                is_new = node.id in self._new.placed and node.id not in self._old.placed
                if node.is_folder and node.id not in seen and not is_new:
                    seen.add(node.id)
                    self._places.setdefault(node.id, (folder, name))
                    todo.append((node.id, seq))

    def _place_of(self, folder: NodeId) -> Place | None:
        """For a folder that it did not move."""
        if folder not in self._places:
            if not (entry := footprints.latest_entry(self._rows, folder, self.last)):
                return None
            self._places[folder] = entry.parent, entry.name
        return self._places[folder]


def same_attributes(rows: Rows, old: Node, new: Node) -> bool:
    if (old.mode, old.uid, old.gid, old.xattrs) != (new.mode, new.uid, new.gid, new.xattrs):
        return False
    return not old.xattrs or rows.xattrs(old, old.since) == rows.xattrs(new, new.since)


def _at(rows: Rows, file: Node, number: int) -> Node:
    return replace(file, version=number, size=rows.version(file.id, number).size if number else 0)


def _are_in_line(first: bytes, second: bytes) -> bool:
    shorter, longer = sorted((path.rstrip(b"/") + b"/" for path in (first, second)), key=len)
    return longer.startswith(shorter)


class _FolderPaths:
    """The folders' paths on one side of an effect."""

    def __init__(self, effect: Effect, side: int) -> None:
        self._effect, self._paths = effect, {ROOT: b"/"}
        self.ids: dict[bytes, NodeId] = {}
        self.placed = {
            node.id: (place, node)
            for place, net in effect._net.items()
            if (node := net[side]) and node.is_folder
        }

    def of(self, folder: NodeId) -> bytes:
        names: dict[NodeId, bytes] = {}
        while folder not in self._paths:
            known = self.placed.get(folder)
            place = known[0] if known else self._effect._place_of(folder)
            if place is None or folder in names:  # Others' moves in between can close a ring.
                rows, last = self._effect._rows, self._effect.last
                self._paths[folder] = paths.path_of(rows, folder, last) or b"/"
            else:
                names[folder], folder = place[1], place[0]
        path = self._paths[folder]
        for below, name in reversed(names.items()):
            path = self._paths.setdefault(below, paths.join(path, name))
            self.ids[path] = below
        return path


class Covers:
    """For the pairs of `Effect.everywhere`: the topmost path below `top` that `skip` leaves out."""

    def __init__(self, effect: Effect, top: bytes, skip: Skip) -> None:
        self._effect, self._top, self._skip = effect, top, skip
        self._folders: dict[bytes, bytes | None] = {top: None, b"/": None}

    def of(self, pair: Pair) -> bytes | None:
        if self._skip is skip_nothing or pair.path == self._top:
            return None
        return self._above(paths.split(pair.path)[0]) or self._own(*pair)

    def _above(self, path: bytes) -> bytes | None:
        effect, unknown = self._effect, []
        while path not in self._folders:
            unknown.append(path)
            path = paths.split(path)[0]
        cover = self._folders[path]
        for path in reversed(unknown):
            if not cover:
                ids = {side.ids.get(path) for side in (effect._old, effect._new)}
                cover = self._own(path, *(effect._rows.node(each) for each in ids if each))
            self._folders[path] = cover
        return cover

    def _own(self, path: bytes, *nodes: Node | None) -> bytes | None:
        relative, effect = path[len(self._top) :].lstrip(b"/"), self._effect
        for node in filter(None, nodes):
            # A folder may have got its CACHEDIR.TAG by this activity, or lost it.
            seqs = (effect.before, effect.last) if node.is_folder else (node.since,)
            if any(self._skip(relative, node, seq) for seq in seqs):
                return path
        return None
