"""Telling, as it happens, that a program saves a file by putting a new node in its place.

One process takes the old node off its name, and at once puts a file that it made there. The
operation then says so, and the file's shares go along. Process 0 is unknown, and saves nothing.
"""

from collections import OrderedDict
from time import monotonic
from typing import NamedTuple, TypeVar

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.operations import Link, Make, Place, Rename, Unlink
from bvfs.model.units import MINUTE
from bvfs.namespace.history.chains import is_backup_name

PAUSE_SECONDS = 2  # A name that stands empty for longer was not emptied by a save.
_FRESH = MINUTE  # A file that lay untouched for longer is one of its own, whoever made it.
_REMEMBERED = 10_000

Key = TypeVar("Key")
Value = TypeVar("Value")


class _Departure(NamedTuple):
    node: NodeId
    process: int
    time: float
    to: Place | None  # None if the name was removed.


class Replacements:
    """Each method returns its operation with what it replaces. Apply that, then call `note`.

    `asked` is when the request came, by `now`, since sealing a large file may take long.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._makers: OrderedDict[NodeId, int] = OrderedDict()
        self._departures: OrderedDict[Place, _Departure] = OrderedDict()
        # Old nodes whose names were refilled. Only deleting one shows that it was no plain rename.
        self._stepped_aside: OrderedDict[NodeId, tuple[_Departure, Place]] = OrderedDict()

    @staticmethod
    def now() -> float:
        return monotonic()

    def make(self, op: Make, process: int, asked: float, *, prepared: bool = False) -> Make:
        old = self._vacated((op.parent, op.name), process, asked, prepared=prepared)
        return op._replace(replaces=old) if old else op

    def link(self, op: Link, process: int, asked: float) -> Link:
        if not self._is_own(op.node, process, op.time):
            return op
        old = self._vacated((op.parent, op.name), process, asked, prepared=True)
        return op._replace(replaces=old) if old != op.node else op

    def rename(self, op: Rename, process: int, asked: float) -> Rename:
        if is_backup_name(op.new_name, op.name) or not self._is_own(op.node, process, op.time):
            return op
        place = op.new_parent, op.new_name
        if op.other is None:
            old = self._vacated(place, process, asked, prepared=True)
        else:
            old = op.other if self._has_no_other_use(op.other, place, place) else None
        return op._replace(replaces=old) if old != op.node else op

    def unlink(self, op: Unlink, asked: float) -> Unlink:
        if op.node not in self._stepped_aside:
            return op
        left, place = self._stepped_aside[op.node]
        heir = self._rows.entry(*place)
        is_save = left.to == (op.parent, op.name) and _follows(left, op.process, asked)
        if not (is_save and heir and self._is_own(heir.node, op.process, op.time)):
            return op
        return op._replace(heir=heir.node) if self._rows.node(op.node).links == 1 else op

    def note(self, op: Make | Link | Rename | Unlink, process: int) -> None:
        """Of a regular file."""
        place = op.parent, op.name
        if isinstance(op, Unlink):
            self._stepped_aside.pop(op.node, None)
            self._makers.pop(op.heir or op.node, None)
            if not op.heir:
                _remember(self._departures, place, _Departure(op.node, process, monotonic(), None))
            return
        to = (op.new_parent, op.new_name) if isinstance(op, Rename) else place
        self._departures.pop(to, None)
        if op.replaces:
            self._makers.pop(op.node, None)
        elif isinstance(op, Make):
            _remember(self._makers, op.node, process)
        elif isinstance(op, Rename) and not op.exchange:
            _remember(self._departures, place, _Departure(op.node, process, monotonic(), to))

    def _is_own(self, node: NodeId, process: int, time: int) -> bool:
        is_maker = bool(process) and self._makers.get(node) == process
        return is_maker and time - self._rows.node(node).ctime < _FRESH

    def _vacated(
        self, place: Place, process: int, asked: float, *, prepared: bool
    ) -> NodeId | None:
        """The node that this process has just deleted here, or made a backup of.

        If the new file was `prepared` first, any ending makes a backup, as with `sed -i.old`.
        """
        left = self._departures.get(place)
        if left is None or not _follows(left, process, asked):
            return None
        if left.to and not (
            is_backup_name(left.to[1], place[1])
            or (prepared and left.to[0] == place[0] and left.to[1].startswith(place[1] + b"."))
        ):
            _remember(self._stepped_aside, left.node, (left._replace(time=monotonic()), place))
            return None
        return left.node if self._has_no_other_use(left.node, place, left.to) else None

    def _has_no_other_use(self, node: NodeId, place: Place, known: Place | None) -> bool:
        """Whether it is a file with no name but the `known` one, and backups made by hard links."""
        found = self._rows.find_node(node)
        if found is None or not found.is_file:
            return False
        entry = known and self._rows.entry(*known)
        if found.links == int(bool(entry and entry.node == node)):
            return True
        others = (each for each in self._rows.entries_of(node) if (each.parent, each.name) != known)
        return all(is_backup_name(each.name, place[1]) for each in others)


def _follows(left: _Departure, process: int, asked: float) -> bool:
    return bool(process) and left.process == process and asked - left.time <= PAUSE_SECONDS


def _remember(recent: OrderedDict[Key, Value], key: Key, value: Value) -> None:
    recent[key] = value
    if len(recent) > _REMEMBERED:
        recent.popitem(last=False)
