"""An activity's effect at a glance: how many files it changed below a path, and a few names."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import IntEnum, auto
from functools import cached_property
from heapq import nsmallest
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.namespace import git, paths
from bvfs.namespace.groups import GIT, Stream
from bvfs.namespace.history.diff import DiffKind, Pair, differences_of
from bvfs.namespace.history.effects import Covers, Effect, same_attributes
from bvfs.namespace.scratch import Skip

_NAMES = 3


class Tally(NamedTuple):
    """The counts are of files. With no names, there is nothing to show."""

    added: int = 0
    modified: int = 0
    deleted: int = 0
    renamed: int = 0
    names: tuple[bytes, ...] = ()  # From the top on, and a folder's ends in a slash.
    uncounted: int = 0  # If its files were not counted: at least how many changes it made.

    @property
    def files(self) -> int:
        return self.added + self.modified + self.deleted + self.renamed


class _Rank(IntEnum):
    """How much a name tells, most first."""

    GIT_CODE = auto()
    FILE = auto()
    UNCOUNTED = auto()  # A folder, a new owner, or a label.
    GIT_REF = auto()
    GIT_OTHER = auto()
    GIT_OBJECT = auto()
    HIDDEN = auto()  # Scratch, and a refresh of git's index.
    NOTHING = auto()  # A file that was written again as it was.


_GIT_RANKS = {
    git.GitPart.CODE: _Rank.GIT_CODE,
    git.GitPart.REF: _Rank.GIT_REF,
    git.GitPart.OBJECT: _Rank.GIT_OBJECT,
}


class _Item(NamedTuple):
    path: bytes
    old_path: bytes
    kind: DiffKind | None
    ending: bytes
    cover: bytes | None  # The topmost scratch or `.git` that holds it.
    rank: _Rank  # For those who look from above the cover.


class Tallies:
    """`skip` starts at the vault's root. Without `stream`, any change to an index is a refresh."""

    def __init__(self, rows: Rows, effect: Effect, skip: Skip, stream: Stream | None) -> None:
        self._rows, self._effect, self._skip, self._stream = rows, effect, skip, stream
        self.work = sum(each.last + 1 - each.first for each in effect.stretches)
        """About how many changes' worth it has cost."""

    def at(self, top: bytes, everything: bool) -> Tally:
        return _tally(self._items, top, everything)

    def at_every_path(self) -> Iterator[tuple[bytes, Tally, Tally]]:
        """Each path that it concerns, with its tally and with that of everything."""
        below = defaultdict[bytes, list[_Item]](list)
        for item in self._items:
            for path in {*_upwards(item.path), *_upwards(item.old_path)}:
                below[path].append(item)
        for path, items in below.items():
            usual = _tally(items, path, False)
            is_plain = not any(item.cover or item.rank > _Rank.UNCOUNTED for item in items)
            yield path, usual, usual if is_plain else _tally(items, path, True)

    def lasting_names(self, top: bytes, everything: bool, before: int) -> tuple[bytes, ...]:
        """For the end of an activity that began after `before`: no temporary names."""

        def lasts(item: _Item) -> bool:
            seqs = before, self._effect.last
            return any(paths.find_known(self._rows, item.path, seq) for seq in seqs)

        return _tally(filter(lasts, self._items), top, everything).names

    @cached_property
    def _items(self) -> list[_Item]:
        return list(self._find_items())

    def _find_items(self) -> Iterator[_Item]:
        covers = Covers(self._effect, b"/", self._skip)
        by_cover = defaultdict[bytes | None, list[Pair]](list)
        for pair in self._effect.everywhere():
            self.work += 1
            by_cover[covers.of(pair)].append(pair)
        for cover, pairs in by_cover.items():
            differences = differences_of(self._rows, pairs)
            for path, kind, old, new, old_path in differences:
                rank = self._covered(Pair(path, old, new), cover) if cover else _Rank.FILE
                yield _Item(path, old_path, kind, b"", cover, rank)
            counted = {path for each in differences for path in (each.path, each.old_path)}
            for pair in pairs:
                if pair.path not in counted:
                    yield self._uncounted(pair, cover)
        named = {pair.path for pairs in by_cover.values() for pair in pairs}
        for pair in self._effect.labelled():
            if pair.path not in named:
                yield self._uncounted(pair._replace(old=None), covers.of(pair))

    def _uncounted(self, pair: Pair, cover: bytes | None) -> _Item:
        path, old, new = pair
        is_folder = any(node and node.is_folder for node in (old, new))
        if old and new and same_attributes(self._rows, old, new):
            rank = _Rank.NOTHING
        else:
            rank = _Rank.HIDDEN if cover else _Rank.UNCOUNTED
        return _Item(path, path, None, b"/" * is_folder, cover, rank)

    def _covered(self, pair: Pair, cover: bytes) -> _Rank:
        part = git.part_of(pair.path) if paths.split(cover)[1] == GIT else None
        if part is None or (part is git.GitPart.INDEX and self._is_refresh(pair)):
            return _Rank.HIDDEN
        if pair.path.endswith(b".sample"):  # `git init` writes these hooks, and git runs none.
            return _Rank.GIT_OTHER
        return _GIT_RANKS.get(part, _Rank.GIT_OTHER)

    def _is_refresh(self, index: Pair) -> bool:
        if not (index.old and index.new and index.old.is_file and index.new.is_file):
            return False
        if stream := self._stream:
            self.work += index.new.size // 100
            with suppress(BvfsError):  # It was pruned, or is not on this machine.
                both = (self._rows.content(node) for node in (index.old, index.new))
                return git.is_refresh(*(b"".join(stream(content)) for content in both))
        return True


def _upwards(path: bytes) -> Iterator[bytes]:
    while path:
        yield path
        path = path[: path.rfind(b"/")]
    yield b"/"


def _tally(items: Iterable[_Item], top: bytes, everything: bool) -> Tally:
    counts = Counter[DiffKind]()
    named: list[tuple[_Rank, bool, bytes]] = []
    for path, old_path, kind, ending, cover, rank in items:
        name = old_name = paths.below(top, path)
        if old_path != path and None in (name, old_name := paths.below(top, old_path)):
            kind, name = (DiffKind.DELETED, old_name) if name is None else (DiffKind.ADDED, name)
        if name is None:
            continue
        is_seen = everything or cover is None or len(cover) <= len(top)
        if is_seen and kind:
            counts[kind] += 1
        if everything or rank < _Rank.HIDDEN or (is_seen and rank is _Rank.HIDDEN):
            named.append((rank, bool(ending), (paths.relative(top, name) or b".") + ending))
    first = nsmallest(_NAMES, named)
    # Folders and git's own files are named only if no file is.
    telling = max((_Rank.FILE, False), first[0][:2]) if first else ()
    names = tuple(each[2] for each in first if each[:2] <= telling)
    added, modified, deleted, renamed = (counts[kind] for kind in DiffKind)
    return Tally(added, modified, deleted, renamed, names)
