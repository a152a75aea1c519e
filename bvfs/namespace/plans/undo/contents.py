"""The contents that an undo compares: those that are stored, were pruned, or were just merged."""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import journal
from bvfs.model.errors import AboutPath, BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.records import EMPTY, Content, Node, Version
from bvfs.namespace import groups, paths
from bvfs.namespace.plans.merge.values import ContentAccess
from bvfs.namespace.plans.states import NodeState, state_of


class Contents:
    """What has no manifest gets a token for one, so that it is missed only if it is needed."""

    def __init__(self, rows: Rows, stored: ContentAccess) -> None:
        self._rows, self._stored = rows, stored
        self._pruned: set[bytes] = set()
        self._texts: dict[bytes, bytes] = {}
        self._holders: dict[Content | None, tuple[NodeId, int]] = {}
        self.missed: set[Content] = set()  # Pruned, and a merge of lines asked for it.
        self.access = ContentAccess(self._stream, self._same)

    def state(self, node: Node, seq: int) -> NodeState:
        state = state_of(self._rows, replace(node, version=0), seq)
        if not node.is_file:
            return state
        content = self._rows.kept_content(node) or self._token(node, seq)
        self._holders[content] = node.id, seq
        return state._replace(content=content)

    def _token(self, node: Node, seq: int) -> Content:
        # One row of a node may stand for several pruned versions, so its number does not tell.
        versions = self._rows.versions(node.id)
        saved = [version for version in versions if version.seq <= seq]
        own = self._rows.version(node.id, node.version)
        if self._rows.change(own.seq).node != node.id:
            saved = [own]  # A guest's stub has the seq of its withdrawal, and not of its save.
        elif saved and self._may_be_outdated(saved[-1], versions[len(saved) :], seq):
            self._pruned.add(token := b"forgotten %d " % saved[-1].number + node.id)
            return Content(token, max(node.size, 1), 0, None)
        if not saved or not saved[-1].size:
            return EMPTY
        self._pruned.add(token := b"pruned %d " % saved[-1].number + node.id)
        return Content(token, saved[-1].size, 0, saved[-1].digest)

    def _may_be_outdated(self, known: Version, later: list[Version], seq: int) -> bool:
        """By a version that is forgotten. Then its size and hash say nothing about `seq`."""
        has_hole = bool(later) and later[0].number > known.number + 1
        return has_hole and journal.has_forgotten(self._rows, known.seq, seq)

    def is_pruned(self, content: Content | None) -> bool:
        return content is not None and content.manifest in self._pruned

    def of_text(self, text: bytes) -> Content:
        self._texts[token := b"merged %d" % len(self._texts)] = text
        return Content(token, len(text), len(text), None)

    def text_of(self, content: Content | None) -> bytes | None:
        """Merged lines that are yet to be stored."""
        return self._texts.get(content.manifest) if content else None

    def read(self, content: Content | None) -> bytes:
        return b"".join(self._stream(content or EMPTY))

    def header(self, content: Content) -> Iterable[bytes | memoryview]:
        """For telling databases. What cannot be read counts as one, which only makes it safer."""
        with suppress(BvfsError):
            if not self.is_pruned(content):
                return list(self._stream(content))
        return [groups.HEADER]

    def _stream(self, content: Content) -> Iterable[bytes | memoryview]:
        if self.is_pruned(content):
            self.missed.add(content)
            return [b"\0"]  # It is no text, so no lines are merged.
        text = self.text_of(content)
        return self._fetch(content) if text is None else [text[: content.size]]

    def _fetch(self, content: Content) -> Iterator[bytes | memoryview]:
        with self._naming(content):
            yield from self._stored.stream(content)

    @contextmanager
    def _naming(self, content: Content) -> Iterator[None]:
        """A store's fault says nothing of the file that was wanted."""
        try:
            yield
        except BvfsError as error:
            if error.errno != errno.EIO or content not in self._holders:
                raise
            node, seq = self._holders[content]
            path = paths.path_of(self._rows, node) or paths.path_of(self._rows, node, seq)
            lead, rest = "The undo needs bytes of ", f" that cannot be read. {error.cause}"
            path = path or b"a deleted file"
            raise AboutPath(error.errno, lead, path, rest, error.next_step) from error

    def _same(self, one: Content, other: Content) -> bool:
        if one.size != other.size or self.is_pruned(one) or self.is_pruned(other):
            return one.same_bytes(other)
        if one.manifest in self._texts or other.manifest in self._texts:
            return self.read(one) == self.read(other)
        with self._naming(one):
            return self._stored.same(one, other)
