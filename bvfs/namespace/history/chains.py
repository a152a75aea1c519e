"""The chain of a path: the entries whose past is that path's past.

A save often puts a new node under an old name, so history follows the name. A chain holds, oldest
first: the chain of the name that its first holder was renamed from; the holders of the name in
earlier folders of that name; and its holders in this folder.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import islice

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.spill import DiskSet
from bvfs.catalog.tables import gaps, numbering
from bvfs.model.ids import LIVE, NOW, ROOT, NodeId
from bvfs.model.limits import CONFLICT_MARK
from bvfs.model.operations import LogNumbers
from bvfs.model.records import Entry, Node
from bvfs.model.text import shown
from bvfs.namespace import paths


@dataclass(slots=True)
class ChainEntry(Entry):
    moved: int = LIVE  # When a move of a folder above it took it away from the chain's path.
    arrived: int = 0  # When the last such move brought its folder there.


Chain = list[ChainEntry]
_Stay = tuple[
    ChainEntry, int
]  # A folder at a path, and the seq at which it had last left that path.

BACKUP_ENDINGS = (b"~", b".bak", b".orig")
_FEW_FOLDERS = 8
_REMEMBERED_FOLDERS = 10_000
_TRASH = re.compile(
    rb"/(\.trash(-\d+|es)?|\.local/share/trash|\$recycle\.bin|[.#@]recycle)/", re.IGNORECASE
)


class Chains:
    """Finds chains. It remembers those of folders, so keep one only while the rows stand still."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._folders: dict[tuple[NodeId, int], Chain] = {}

    def of(self, path: bytes, end: int = LIVE) -> Chain:
        """The chain of a canonical path, live or not, cut off at the seq `end`."""
        chain = [ChainEntry(ROOT, b"", ROOT, 1, end)]
        for name in paths.parts(path):
            chain = self.below(chain, name)
        return chain

    def below(self, folders: Chain, name: bytes) -> Chain:
        """The chain of a name, given that of its folder."""
        return self.with_sources(self.holders(folders, name))

    def holders(self, folders: Chain, name: bytes) -> Chain:
        """The end of that chain: the entries that had this very name."""
        return self._holders(_stays(folders), name)

    @contextmanager
    def within(self, folders: Chain) -> Iterator[Callable[[bytes], Chain]]:
        """Like `holders`, for all of a folder's names. One that builds remake has many holders."""
        stays = _stays(folders)
        if len(stays) <= _FEW_FOLDERS:
            yield lambda name: self._holders(stays, name)
            return
        *earlier, latest = stays  # Only the latest can still gain names.

        def holders(name: bytes) -> Chain:
            keys = sorted(held.between(name + b"\0", name + b"\1"))
            found = [earlier[int.from_bytes(key[-8:])] for key in keys if key[:-9] == name]
            return self._holders([*found, latest], name)

        with closing(DiskSet()) as held:
            for index, (folder, _) in enumerate(earlier):
                for entry, _ in past.entries_with_kinds(self._rows, folder.node):
                    held.update([entry.name + b"\0" + index.to_bytes(8)])
            yield holders

    def with_sources(self, holders: Chain) -> Chain:
        return [entry for piece in reversed(list(self.pieces(holders))) for entry in piece]

    def pieces(self, piece: Chain) -> Iterator[Chain]:
        """A chain name by name, from its holders back. A piece's first entry decides the rest."""
        while piece:
            yield piece
            if not (source := self._source(piece[0])):
                return
            piece = self._leading_to(source)[1]

    def rests_on(self, holders: Chain, asked: Callable[[NodeId], bool]) -> bool:
        """Whether the chain might take another way without one of these nodes, though not in it.

        Such a node parts it from the earlier holders of a name, or is among the folders of one.
        """
        piece = holders
        while piece and (source := self._source(piece[0])):
            earlier, piece = self._leading_to(source)
            folders = self._folder(source.parent, source.until)
            if (earlier and asked(earlier[-1].node)) or self._has_moves_among(folders, asked):
                return True
        return False

    def folder_rests_on(self, path: bytes, asked: Callable[[NodeId], bool]) -> bool:
        """Likewise, the chains of all its names, through the folders that it has had."""
        return self._has_moves_among(self.of(path), asked)

    def _has_moves_among(self, folders: Chain, asked: Callable[[NodeId], bool]) -> bool:
        """Which earlier folders count changes only if one was moved, here or above."""
        moved = [source for each in folders if (source := self._source(each))]
        if moved and any(asked(each.node) for each in folders):
            return True
        if any(asked(each.node) for source in moved for each in self._leading_to(source)[0][-1:]):
            return True
        ends = [*moved, *folders[-1:]]
        above = (self._folder(each.parent, each.until) for each in ends if each.parent != ROOT)
        return any(self._has_moves_among(each, asked) for each in above)

    def _source(self, entry: Entry) -> Entry | None:
        return past.entry_closed(self._rows, entry.node, entry.since)

    def _leading_to(self, source: Entry) -> tuple[Chain, Chain]:
        """The holders of a name that was left: those of other files, and then the piece."""
        held = self._holders(_stays(self._folder(source.parent, source.until)), source.name)
        first = max(len(held) - 1, 0)
        while first and not self._are_parted(held[first - 1], held[first], source.until):
            first -= 1
        return held[:first], held[first:]

    def _folder(self, folder: NodeId, end: int) -> Chain:
        if (folder, end) not in self._folders:
            if len(self._folders) >= _REMEMBERED_FOLDERS:
                self._folders.clear()
            path = paths.path_of(self._rows, folder, end - 1)
            self._folders[folder, end] = self.of(path, end) if path else []
        return self._folders[folder, end]

    def _holders(self, stays: list[_Stay], name: bytes) -> Chain:
        chain = []
        for folder, left in stays:
            for entry in past.holders(self._rows, folder.node, name):
                if entry.since < folder.until and entry.until > left:
                    since = entry.since if entry.since >= left else min(folder.since, entry.until)
                    span = since, min(entry.until, folder.until)
                    moves = self._moved(folder), max(folder.since, folder.arrived)
                    chain.append(ChainEntry(entry.parent, name, entry.node, *span, *moves))
        return chain

    def _moved(self, folder: ChainEntry) -> int:
        lives_on = folder.until < folder.moved and self._rows.entries_of(folder.node, folder.until)
        return folder.until if lives_on else folder.moved

    def _are_parted(self, earlier: Entry, later: Entry, seq: int) -> bool:
        return self._became_another_file(earlier, seq)

    def _became_another_file(self, entry: Entry, seq: int) -> bool:
        """Whether a holder was renamed to a file of its own, and not to an editor's backup.

        Only what had happened by `seq` counts, so that a chain never changes at its old end.
        """
        moved = past.entry_opened(self._rows, entry.node, entry.until)
        if moved is None:
            return False
        thrown_away = not self._rows.node(entry.node, seq).links
        kept_aside = moved.name.endswith(BACKUP_ENDINGS)
        return not (is_named_after(moved, entry) and (thrown_away or kept_aside))


class _CertainChains(Chains):
    """A holder that is forgotten may have become another file, so these end at each gap."""

    def _are_parted(self, earlier: Entry, later: Entry, seq: int) -> bool:
        rows, between = self._rows, (earlier.until, later.since)
        if super()._are_parted(earlier, later, seq):
            return True
        if earlier.node == later.node or earlier.until >= later.since:
            return False
        if earlier.parent != later.parent:  # Its folder may be forgotten too.
            return gaps.any_between(rows, *between)
        return gaps.touch(rows, later.parent, later.name, *between)


def is_named_after(backup: Entry, original: Entry) -> bool:
    return backup.parent == original.parent and original.name in backup.name


def is_backup_of(backup: Entry, original: Entry) -> bool:
    return backup.name.endswith(BACKUP_ENDINGS) and is_named_after(backup, original)


def node_at(rows: Rows, path: bytes, seq: int) -> Node | None:
    """What a path held at `seq`; failing that, what was there before a rename brought it here."""
    if node := paths.find(rows, path, seq):
        return node
    chain = Chains(rows).of(path)
    if entry := _holder_at(chain, seq):
        if _is_own(rows, path, chain, entry, seq):
            return rows.node(entry.node, seq)
    elif not _may_be_forgotten(rows, path, chain, seq):
        return None
    cause = f"What {shown(path)} was at @{seq}, before a rename, is gone: it was pruned"
    raise gaps.forgotten(cause, "Give the path that it had then, or a later moment")


def _holder_at(chain: Chain, seq: int) -> ChainEntry | None:
    return next((each for each in reversed(chain) if each.since <= seq < each.until), None)


def _is_own(rows: Rows, path: bytes, chain: Chain, entry: Entry, seq: int) -> bool:
    """Whether it is in the chain for certain. A pin tells what a log had before it lost rows."""
    pin = pin_of(rows, chain)
    if pin and any(node == entry.node for _, node, _, _ in pin.numbers):
        return True
    certain = _holder_at(_CertainChains(rows).of(path), seq)
    return certain is not None and certain.node == entry.node


def _may_be_forgotten(rows: Rows, path: bytes, chain: Chain, seq: int) -> bool:
    """Whether one of its earlier names, or its name in its folder of then, has a gap."""
    if not gaps.any_at(rows, seq):
        return False
    places = {(each.parent, each.name) for each in chain if each.since > seq}
    above, name = paths.split(path)
    if folder := node_at(rows, above, seq):
        places.add((folder.id, name))
    return any(gaps.touch(rows, *at, seq, seq + 1) and not rows.entry(*at, seq) for at in places)


def pin_of(rows: Rows, chain: Chain) -> LogNumbers | None:
    """The log as it was when it last lost rows."""
    if not chain or not numbering.exist(rows):
        return None
    found = [
        (pin.seq, index, pin)
        for index, entry in enumerate(chain)
        for pin in numbering.of_node(rows, entry.node)
        if (pin.parent, pin.name) == (entry.parent, entry.name)
        # A name that the node had left by then had a log of its own.
        and (entry.until > pin.seq or entry.name == chain[-1].name)
        and _was_end(chain, index, pin.seq)
    ]
    return max(found)[-1] if found else None


def _was_end(chain: Chain, index: int, seq: int) -> bool:
    """Whether an entry was the last of its log. Those in a folder that had left were another's."""
    for later in islice(chain, index + 1, None):
        if later.since > seq:
            break
        if later.moved > seq or chain[index].moved <= seq:
            return False
    return chain[index].moved > seq or not any(
        each.since <= seq < each.moved and each.name == chain[index].name for each in chain[:index]
    )


def _stays(folders: Chain) -> list[_Stay]:
    ends: dict[NodeId, int] = {}
    stays = []
    for folder in _without_renames(folders):
        stays.append((folder, ends.get(folder.node, 0)))
        ends[folder.node] = folder.until
    return stays


def _without_renames(chain: Chain) -> Chain:
    """One entry for each run of entries that hold the same node."""
    runs: Chain = []
    for entry in chain:
        if runs and runs[-1].node == entry.node:
            arrived = max(entry.since, entry.arrived)
            runs[-1] = replace(runs[-1], until=entry.until, moved=entry.moved, arrived=arrived)
        else:
            runs.append(entry)
    return runs


class Aside(StrEnum):
    """Names under which programs keep what is as good as deleted."""

    TRASH = "trash"
    BACKUP = "backup"
    CONFLICT = "conflict"


def is_backup_name(name: bytes, original: bytes) -> bool:
    """In any folder, since vim and emacs can keep all their backups in one."""
    return name != original and original in name and name.endswith(BACKUP_ENDINGS)


def entry_aside(rows: Rows, entry: Entry, seq: int = NOW) -> Aside | None:
    if _TRASH.search((paths.path_of(rows, entry.parent, seq) or b"") + b"/"):
        return Aside.TRASH
    if entry.name.endswith(BACKUP_ENDINGS):
        return Aside.BACKUP
    return Aside.CONFLICT if CONFLICT_MARK in entry.name else None


def node_aside(rows: Rows, node: NodeId, seq: int = NOW) -> Aside | None:
    """None if it has an ordinary name, or no name at all."""
    ways = [entry_aside(rows, entry, seq) for entry in rows.entries_of(node, seq)]
    return ways[0] if ways and all(ways) else None
