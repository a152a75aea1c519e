"""Comparing a tree at two seqs, at a cost in proportion to what changed between them."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from enum import StrEnum
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import gaps
from bvfs.model.ids import NodeId
from bvfs.model.limits import VIEW_NAME
from bvfs.model.records import Content, Node
from bvfs.namespace import paths
from bvfs.namespace.scratch import Skip, skip_nothing

_FEW_CHANGES = 1000


class Side(NamedTuple):
    """A file or a tree at a seq. `top` is None if there was none."""

    top: Node | None
    seq: int


class Pair(NamedTuple):
    """What one path, relative to the tops, holds on each side."""

    path: bytes
    old: Node | None
    new: Node | None


class DiffKind(StrEnum):
    ADDED = "added"
    MODIFIED = "modified"
    DELETED = "deleted"
    RENAMED = "renamed"


class Difference(NamedTuple):
    path: bytes
    kind: DiffKind
    old: Node | None
    new: Node | None
    old_path: bytes  # Other than `path` only for a rename.


SameBytes = Callable[[Content, Content], bool]


class Comparison:
    """Two sides, which may be different folders, and in either order of time."""

    def __init__(self, rows: Rows, old: Side, new: Side) -> None:
        self.rows, self.old, self.new = rows, old, new
        self.top = Pair(b"", old.top, new.top)
        self._gaps = [side.seq for side in (old, new) if gaps.any_at(rows, side.seq)]
        with gaps.passing_over(rows):
            self._touched = _touched_names(rows, old, new, self._gaps)

    def pairs(self, skip: Skip = skip_nothing) -> Iterator[Pair]:
        """Every path that may differ, and the folders above it. A folder precedes its contents."""
        stack = [self.top]
        while stack:
            yield (pair := stack.pop())
            stack += [c for c in reversed(self.children(pair)) if not self._skips(skip, c)]

    def left_out(self, skip: Skip, uncounted: Skip = skip_nothing) -> int:
        """How many files differ among those that `skip` leaves out. It reads no content."""
        count, stack = 0, [(self.top, False)]
        while stack and skip is not skip_nothing:
            pair, skipped = stack.pop()
            with gaps.passing_over(self.rows):
                children = [c for c in self.children(pair) if not self._skips(uncounted, c)]
            stack += [(c, skipped or self._skips(skip, c)) for c in children]
            old, new = (None if node is None or node.is_folder else node for node in pair[1:])
            if skipped and old and new:
                count += old.mode != new.mode or not same_content(self.rows, old, new)
            elif skipped and (old or new):
                count += 1
        return count

    def _skips(self, skip: Skip, pair: Pair) -> bool:
        path, old, new = pair
        return bool(old and skip(path, old, self.old.seq)) or bool(
            new and skip(path, new, self.new.seq)
        )

    def children(self, pair: Pair) -> list[Pair]:
        """The pairs directly below one that may differ, by name."""
        path, old, new = pair
        if old and new and old.id == new.id and self._touched is not None:
            self._require_listings(old)
            names = self._touched.get(old.id, set())
            olds = {name: self.rows.child(old.id, name, self.old.seq) for name in names}
            news = {name: self.rows.child(new.id, name, self.new.seq) for name in names}
        else:
            olds, news = self._listing(old, self.old.seq), self._listing(new, self.new.seq)
        found = ((name, olds.get(name), news.get(name)) for name in sorted({*olds, *news}))
        return [Pair(paths.join(path, name), a, b) for name, a, b in found if a or b]

    def _require_listings(self, folder: Node) -> None:
        for seq in self._gaps if folder.is_folder else ():
            gaps.require_listing(self.rows, folder.id, seq)

    def differences(
        self, skip: Skip = skip_nothing, same_bytes: SameBytes = Content.same_bytes
    ) -> list[Difference]:
        """All but folders whose content, link target or mode differs, by path."""
        return differences_of(self.rows, self.pairs(skip), same_bytes)

    def _listing(self, node: Node | None, seq: int) -> dict[bytes, Node | None]:
        return dict(paths.children(self.rows, node.id, seq)) if node and node.is_folder else {}


def differences_of(
    rows: Rows, pairs: Iterable[Pair], same_bytes: SameBytes = Content.same_bytes
) -> list[Difference]:
    def bytes_of(node: Node) -> Hashable:
        content = rows.kept_content(node)
        return (content.digest or content.manifest or None) if content else None

    found, deleted, added = [], {}, {}
    for path, old, new in pairs:
        old, new = (None if node is None or node.is_folder else node for node in (old, new))
        if old and new:
            if old.mode != new.mode or not same_content(rows, old, new, same_bytes):
                found.append(Difference(path, DiffKind.MODIFIED, old, new, path))
        elif old:
            deleted[path] = old
        elif new:
            added[path] = new
    for likeness in (attrgetter("id"), bytes_of):
        found += _take_renames(deleted, added, likeness)
    found += [Difference(path, DiffKind.DELETED, n, None, path) for path, n in deleted.items()]
    found += [Difference(path, DiffKind.ADDED, None, n, path) for path, n in added.items()]
    return sorted(found, key=lambda difference: difference.path)


def same_content(
    rows: Rows, old: Node, new: Node, same_bytes: SameBytes = Content.same_bytes
) -> bool:
    """Whether the bytes, link target and device are equal. Pruned bytes equal only themselves."""
    if (old.size, old.target, old.rdev) != (new.size, new.target, new.rdev):
        return False
    if (old.id, old.version) == (new.id, new.version) or not old.size:
        return True
    first, second = rows.kept_content(old), rows.kept_content(new)
    return first is not None and second is not None and same_bytes(first, second)


def _take_renames(
    deleted: dict[bytes, Node], added: dict[bytes, Node], likeness: Callable[[Node], Hashable]
) -> Iterator[Difference]:
    """Pair off, and remove, deleted and added files that are alike. None is like nothing."""
    if not deleted or not added:
        return
    sources = defaultdict(list)
    for path, node in reversed(deleted.items()):
        sources[likeness(node)].append(path)
    sources.pop(None, None)
    for path, node in list(added.items()):
        if candidates := sources.get(likeness(node)):
            source = candidates.pop()
            yield Difference(path, DiffKind.RENAMED, deleted.pop(source), added.pop(path), source)


def _touched_names(
    rows: Rows, old: Side, new: Side, with_gaps: list[int]
) -> dict[NodeId, set[bytes]] | None:
    """For each folder, the names at or below which something changed.

    None if reading the whole tree is less work than reading the vault's changes.
    """
    after, upto = sorted((old.seq, new.seq))
    changes = min(upto, rows.head()) - after
    if old.top is None or new.top is None:
        return None
    if changes > _FEW_CHANGES:
        beyond = islice(paths.walk(rows, new.top, new.seq), changes // 4, None)
        if next(beyond, None) is None:
            return None
    touched: dict[NodeId, set[bytes]] = {}
    todo = past.names_changed(rows, after, upto) + past.names_of_changed_nodes(rows, after, upto)
    todo += [(folder, b"") for seq in with_gaps for folder in gaps.folders_at(rows, seq)]
    while todo:
        parent, name = todo.pop()
        if name == VIEW_NAME:
            continue
        if parent not in touched:
            todo += [(entry.parent, entry.name) for entry in rows.entries_of(parent, upto)]
        touched.setdefault(parent, set()).add(name)
    return touched
