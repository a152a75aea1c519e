"""Links and backlinks: those set by hand, and those that are read out of Markdown files."""

import os
import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import NamedTuple
from urllib.parse import unquote

from bvfs.catalog import past, scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import labels
from bvfs.model import limits
from bvfs.model.decoding import text_of
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.labels import LabelKind
from bvfs.model.records import Content, Entry, Node
from bvfs.model.text import as_text
from bvfs.namespace import file_types, paths
from bvfs.namespace.history.chains import Chains
from bvfs.namespace.labels import inheritance
from bvfs.namespace.scratch import Skip

MANUAL = "manual"
MARKDOWN, WIKI = "markdown", "wiki"
_WIKI_LINK = re.compile(r"\[\[([^\[\]\n|#]++)[^\[\]\n]*\]\]")
_ELSEWHERE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|//")


class Reference(NamedTuple):
    kind: str
    target: str  # With no heading, alias or query after it.


class Edge(NamedTuple):
    source: bytes
    target: bytes | None  # None if it leads to nothing.
    kind: str  # `MANUAL`, or a `Reference`'s.
    text: str  # The relation, or the target as it is written.


class Links:
    """As of one seq. Markdown is read when it is asked about, so the answer is never stale."""

    def __init__(self, rows: Rows, seq: int, read: Callable[[Content], bytes], skip: Skip) -> None:
        self._rows, self._seq, self._read, self._skip = rows, seq, read, skip
        self._chains = Chains(rows)

    def out_of(self, path: bytes) -> list[Edge]:
        rows, seq = self._rows, self._seq
        node = paths.require(rows, path, seq)
        by_hand = [
            Edge(path, paths.path_of(rows, label.name, seq), MANUAL, label.value.decode())
            for label in labels.of_node(rows, node.id, seq)
            if label.kind == LabelKind.LINK
        ]
        return [*by_hand, *self._written(path, node, self._text(path, node))]

    def into(self, path: bytes) -> list[Edge]:
        rows, seq = self._rows, self._seq
        edges = [
            Edge(source, path, MANUAL, label.value.decode())
            for label in labels.named(rows, LabelKind.LINK, paths.require(rows, path, seq).id, seq)
            for source in paths.paths_of(rows, label.node, seq)
        ]
        stems = {folded(os.path.splitext(entry.name)[0]) for entry in self._chains.of(path)}
        for source, node in self._tree:
            if may_mention(text := self._text(source, node), stems):
                edges += (each for each in self._written(source, node, text) if each.target == path)
        return sorted(edges)

    @cached_property
    def _tree(self) -> list[tuple[bytes, Node]]:
        found = paths.walk(self._rows, self._rows.node(ROOT, self._seq), self._seq, self._skip)
        return [(b"/" + path, node) for path, node in found]

    @cached_property
    def _by_name(self) -> dict[str, list[bytes]]:
        found = defaultdict(list)
        for path, node in self._tree:
            if node.is_file:
                found[folded(paths.split(path)[1])].append(path)
        return found

    @cached_property
    def _former_names(self) -> dict[str, list[Entry]]:
        found = defaultdict(list)
        for entry in past.names_left(self._rows, self._seq):
            found[folded(entry.name)].append(entry)
        return found

    def _text(self, path: bytes, node: Node) -> str:
        is_markdown = node.is_file and file_types.mime_type(path) == file_types.MARKDOWN
        if not is_markdown or node.size > limits.LINKED_TEXT_BYTES:
            return ""
        return text_of(self._read(self._rows.content(node)))

    def _written(self, path: bytes, node: Node, text: str) -> Iterator[Edge]:
        for reference in references(text):
            target = next(filter(None, self._guesses(path, node, reference)), None)
            yield Edge(path, target, reference.kind, reference.target)

    def _guesses(self, source: bytes, node: Node, link: Reference) -> Iterator[bytes | None]:
        """Best first. A link outlasts a move of either end, though its text is not rewritten."""
        rows, seq = self._rows, self._seq
        names = [link.target.encode() + b".md", link.target.encode()]
        if link.kind != WIKI:
            names.reverse()
        places = _beside(source, names)
        yield from (place for place in places if paths.find(rows, place, seq))
        if link.kind == WIKI:
            yield from (self._nearest(source, name) for name in names)
            places += _beside(b"/", names)
        written_at = paths.path_of(rows, node.id, rows.version(node.id, node.version).seq)
        yield from map(self._followed, [*places, *_beside(written_at or source, names)])
        if link.kind == WIKI:
            yield from (self._followed(then) for then in self._former_paths(names))

    def _nearest(self, source: bytes, name: bytes) -> bytes | None:
        """The file whose path ends in a wiki link's name, in any letter case."""
        ending = folded(b"/" + name.lstrip(b"/"))
        named = self._by_name.get(ending.rpartition("/")[2], [])
        return min(
            (path for path in named if folded(path).endswith(ending)),
            key=lambda path: (-len(posixpath.commonpath([source, path])), path.count(b"/"), path),
            default=None,
        )

    def _former_paths(self, names: list[bytes]) -> Iterator[bytes]:
        """Those that ended in a wiki link's name, the latest first."""
        for name in names:
            ending = folded(b"/" + name.lstrip(b"/"))
            for entry in self._former_names.get(ending.rpartition("/")[2], []):
                path = paths.path_of(self._rows, entry.node, entry.until - 1)
                if path and folded(path).endswith(ending):
                    yield path

    def _followed(self, path: bytes) -> bytes | None:
        """Where the file that last had a path has gone."""
        for entry in self._chains.of(path, self._seq + 1)[-1:]:
            heir = inheritance.successor(self._rows, entry.node, self._seq)
            return paths.path_of(self._rows, heir, self._seq)
        return None


def target_at(rows: Rows, source: NodeId, path: bytes) -> NodeId | None:
    """Of the nodes that `source` was linked to by hand, the one that has a path, or last had it."""
    holder = paths.find(rows, path)
    for _, kind, target, _ in labels.of_node(rows, source):
        if kind == LabelKind.LINK and (
            (holder and holder.id == target) or scans.last_path(rows, target) == path
        ):
            return target
    return None


def _beside(source: bytes, names: list[bytes]) -> list[bytes]:
    """The paths that relative names stand for, unless they lead out of the vault."""
    folder = paths.split(source)[0]
    found = (posixpath.normpath(posixpath.join(folder, name).lstrip(b"/")) for name in names)
    return [b"/" + b"/".join(parts) for parts in map(paths.parts, found) if b".." not in parts]


def folded(name: bytes | str) -> str:
    """Equal for names that differ only in case, or in how their accents are composed."""
    text = as_text(name) if isinstance(name, bytes) else name
    return unicodedata.normalize("NFC", text).casefold()


def may_mention(text: str, names: Collection[str]) -> bool:
    """False if the text links to none of these folded names. It is far quicker than parsing."""
    plain = folded(unquote(text.replace("\\", ""))) if "[" in text else None
    return plain is not None and any(name in plain for name in names)


def references(text: str) -> list[Reference]:
    """Each once, in order. Code holds none, and a URL is none."""
    return list(dict.fromkeys(each for each in _references(text) if each.target)) if text else []


def _references(text: str) -> Iterator[Reference]:
    from markdown_it import MarkdownIt  # Most commands need no parser.

    # Emphasis would cut `[[__init__]]` into pieces.
    for block in MarkdownIt().disable("emphasis").parse(text):
        for token in block.children or ():
            if token.type == "text":
                names = _WIKI_LINK.findall(token.content)
                yield from (Reference(WIKI, name.strip()) for name in names)
            elif token.type in ("link_open", "image"):
                url = str(token.attrs.get("href") or token.attrs.get("src") or "")
                if not _ELSEWHERE.match(url):
                    yield Reference(MARKDOWN, unquote(re.split("[#?]", url)[0]))
