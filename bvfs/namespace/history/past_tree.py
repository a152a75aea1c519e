"""A file or a tree at a moment, in which what was changed offline has a seq of its own."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from heapq import merge
from operator import itemgetter

from bvfs.catalog.rows import Rows
from bvfs.model.records import Node
from bvfs.namespace import paths
from bvfs.namespace.history import moments
from bvfs.namespace.history.chains import node_at
from bvfs.namespace.history.diff import Comparison, Pair, Side
from bvfs.namespace.history.moments import Moment


class PastTree:
    """`top` is canonical, and the other paths start there. `node` is None if it did not exist."""

    def __init__(self, rows: Rows, top: bytes, moment: Moment) -> None:
        self.rows = rows
        seqs = moments.seqs_below(rows, top, moment)
        inside = ((paths.below(top, path), seq) for path, seq in seqs.items())
        self.seqs = {path: seq for path, seq in inside if path is not None}
        self.node = node_at(rows, top, self.seqs[b""])
        self.late_names = defaultdict[bytes, set[bytes]](set)  # By folder, with the ways there.
        for path in self.seqs:
            while path:
                path, _, name = path.rpartition(b"/")
                self.late_names[path].add(name)

    def seq_of(self, path: bytes) -> int:
        while path not in self.seqs:
            path = path.rpartition(b"/")[0]
        return self.seqs[path]

    def child(self, path: bytes, folder: Node, name: bytes) -> Node | None:
        return self.rows.child(folder.id, name, self.seq_of(paths.join(path, name)))

    def children(self, path: bytes, folder: Node) -> Iterator[tuple[bytes, Node]]:
        listed = paths.children(self.rows, folder.id, self.seq_of(path))
        if not (names := self.late_names.get(path)):
            return listed
        late = ((name, node) for name in sorted(names) if (node := self.child(path, folder, name)))
        return merge((each for each in listed if each[0] not in names), late, key=itemgetter(0))

    def walk(self) -> Iterator[tuple[bytes, Node]]:
        """The top, as the empty path, then all below it. A folder comes before its contents."""
        stack: list[tuple[bytes, Iterator[tuple[bytes, Node]]]]
        stack = [(b"", iter([(b"", self.node)] if self.node else []))]
        while stack:
            folder, rest = stack[-1]
            for name, node in rest:
                yield (path := paths.join(folder, name)), node
                if node.is_folder:
                    stack.append((path, self.children(path, node)))
                    break
            else:
                stack.pop()


def compared(old: PastTree, new: PastTree) -> Comparison:
    if old.late_names or new.late_names:
        return _LateComparison(old, new)
    return Comparison(old.rows, Side(old.node, old.seqs[b""]), Side(new.node, new.seqs[b""]))


class _LateComparison(Comparison):
    def __init__(self, old: PastTree, new: PastTree) -> None:
        seqs = [*old.seqs.values(), *new.seqs.values()]
        # Whatever differs between the trees was changed within this span.
        super().__init__(old.rows, Side(old.node, min(seqs)), Side(new.node, max(seqs)))
        self.old, self.new = Side(old.node, old.seqs[b""]), Side(new.node, new.seqs[b""])
        self._trees = old, new

    def children(self, pair: Pair) -> list[Pair]:
        path, old, new = pair
        sides = list(zip(self._trees, (old, new), strict=True))
        olds: Mapping[bytes, Node | None]
        news: Mapping[bytes, Node | None]
        if old and new and old.id == new.id and self._touched is not None:
            self._require_listings(old)
            late = (tree.late_names.get(path, ()) for tree in self._trees)
            names = self._touched.get(old.id, set()).union(*late)
            olds, news = ({n: tree.child(path, old, n) for n in names} for tree, _ in sides)
        else:
            olds, news = (
                dict(tree.children(path, node)) if node and node.is_folder else {}
                for tree, node in sides
            )
        found = ((name, olds.get(name), news.get(name)) for name in sorted({*olds, *news}))
        return [Pair(paths.join(path, name), a, b) for name, a, b in found if a or b]
