"""The vault's files as an index sees them: which there are, which changed, and their bytes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from blake3 import blake3

from bvfs.catalog.rows import Rows, require_content
from bvfs.content.reader import Reader
from bvfs.model.ids import NodeId
from bvfs.model.limits import UNLISTED
from bvfs.model.records import EMPTY, Content, Node
from bvfs.namespace import paths
from bvfs.namespace.history.diff import Comparison, Pair, Side
from bvfs.namespace.scratch import Scratch, Skip, in_force


class File(NamedTuple):
    path: bytes  # From the vault's root.
    node: NodeId
    version: int
    scratch: bool  # Or in `.git`.
    number: int = 0  # In the path's history, where that is what is searched.
    is_folder: bool = False


class Scope(NamedTuple):
    """The files at or below a canonical path, with or without scratch."""

    top: bytes = b"/"
    everything: bool = False


WHOLE = Scope(everything=True)


def key_of(content: Content) -> bytes:
    """Equal keys mean equal bytes."""
    return blake3(content.digest or content.manifest).digest(16)


class FileTree:
    """On a replica, a rebase may give other changes the seqs after `final_seq`."""

    def __init__(
        self,
        rows: Rows,
        reader: Reader,
        scratch_patterns: Sequence[str] | None,
        final_seq: Callable[[Rows], int] = Rows.head,
    ) -> None:
        self.rows, self.reader, self.scratch_patterns = rows, reader, scratch_patterns
        self._final_seq = final_seq

    def mark(self, seq: int) -> str:
        """It stays the same for as long as the files at this seq do."""
        change, final = self.rows.change(seq), min(seq, self._final_seq(self.rows))
        return ascii((seq, final, change.time, change.node, in_force(self.scratch_patterns)))

    @cached_property
    def _skip(self) -> Skip:
        return Scratch(self.rows, self.scratch_patterns).skip_below(b"/")

    def scope(self, top: bytes, seq: int, *, everything: bool = False) -> Scope:
        """Whoever names a path in scratch sees into it."""
        path = b""
        for name in paths.parts(top):
            path = paths.join(path, name)
            everything = everything or self._skip(path, paths.require(self.rows, path, seq), seq)
        return Scope(top, everything)

    def changes(
        self, since: int, seq: int, scope: Scope, *, folders: bool = False
    ) -> Iterator[tuple[bytes, File | None]]:
        """What each path that may have changed holds at `seq`. If it comes twice, the later counts.

        Since 0, all is new. `since` may be the later of the two.
        """
        start = UNLISTED if paths.is_unlisted(scope.top) else b"/"
        old = Side(paths.find(self.rows, start, since), since) if since else Side(None, seq)
        comparison = Comparison(self.rows, old, Side(paths.find(self.rows, start, seq), seq))
        stack = [(comparison.top._replace(path=start[1:]), False, False)]
        while stack:
            pair, was_scratch, is_scratch = stack.pop()
            path = b"/" + pair.path
            if paths.below(scope.top, path) is None and paths.below(path, scope.top) is None:
                continue
            was_scratch = was_scratch or self._is_scratch(pair.path, pair.old, since)
            is_scratch = is_scratch or self._is_scratch(pair.path, pair.new, seq)
            if pair.old and pair.new and was_scratch != is_scratch:
                stack.append((Pair(pair.path, None, pair.new), False, is_scratch))
                stack.append((Pair(pair.path, pair.old, None), was_scratch, False))
            elif scope.everything or not (was_scratch or is_scratch):
                was, now = (
                    node if node and (node.is_file or (folders and node.is_folder)) else None
                    for node in (pair.old, pair.new)
                )
                if now and now.is_file:
                    yield path, File(path, now.id, now.version, is_scratch)
                elif now and pair.path and not (was and was.id == now.id):
                    yield path, File(path, now.id, 0, is_scratch, is_folder=True)
                elif was and not now:
                    yield path, None
                stack += [(child, was_scratch, is_scratch) for child in comparison.children(pair)]

    def _is_scratch(self, path: bytes, node: Node | None, seq: int) -> bool:
        return bool(path and node and self._skip(path, node, seq))

    def content(self, file: File) -> Content:
        if not file.version:
            return EMPTY
        return require_content(self.rows.version(file.node, file.version))

    def read(self, content: Content, most: int | None = None) -> bytes:
        """All of the bytes, or the first `most`."""
        size = content.size if most is None else min(most, content.size)
        return b"".join(self.reader.stream(content._replace(size=size)))
