"""A search from query to results, on an index that is brought up to date first."""

import errno
from collections.abc import Container
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal, NamedTuple

from bvfs.model.errors import BvfsError, how_to_install
from bvfs.model.ids import NodeId
from bvfs.model.progress import SILENT, Progress
from bvfs.namespace import paths
from bvfs.search import ranking
from bvfs.search.extraction import Extractor
from bvfs.search.file_tree import FileTree, Scope
from bvfs.search.index import IN_SCOPE, Index
from bvfs.search.indexer import Indexer, Skipped, follow
from bvfs.search.words import excerpt, parse_query, snippet

if TYPE_CHECKING:
    from bvfs.search.semantic import SemanticRanker

_EXTRA = ("huggingface_hub", "numpy", "onnxruntime", "sqlite_vec", "tokenizers")


class Hit(NamedTuple):
    path: bytes
    snippet: str
    score: float
    kind: Literal["file", "folder"] = "file"


class Results(NamedTuple):
    hits: list[Hit]
    total: int  # With those beyond the limit.
    unsearched: list[Skipped]  # Only their names were searched.


class Coverage(NamedTuple):
    files: int
    skipped: list[Skipped]


class Searcher:
    """With a model, meaning counts as well as words. The caller is the index's writer."""

    def __init__(self, index: Index, tree: FileTree, model: str | None = None) -> None:
        self._index, self._tree = index, tree
        self._meanings = _load_meanings(index, model) if model else None
        self._extractor = Extractor()
        self._indexer = Indexer(index, tree, self._extractor)

    def catch_up(self, scope: Scope, progress: Progress = SILENT) -> None:
        if paths.is_unlisted(scope.top):
            raise BvfsError(errno.ENOTSUP, "A sandbox's fork is not indexed", "Use `bvfs grep`")
        follow(self._index, self._tree)
        self._indexer.read_new(scope, progress)
        if self._meanings:
            self._meanings.embed_new(self._indexer, scope, progress)

    def coverage(self, scope: Scope) -> Coverage:
        """Call `catch_up` first."""
        [(files,)] = self._index.within(
            scope, f"SELECT count(content) FROM file f WHERE {IN_SCOPE}"
        )
        return Coverage(files, self._indexer.skipped(scope))

    def search(
        self,
        query: str,
        scope: Scope,
        limit: int | None = None,
        progress: Progress = SILENT,
        among: Container[NodeId] | None = None,
    ) -> Results:
        terms = parse_query(query)
        if not terms:
            return Results([], 0, [])
        self.catch_up(scope, progress)
        scores = by_words = ranking.by_words(self._index, terms, scope)
        nearest_passages: dict[int, int] = {}
        if self._meanings:
            by_meaning, nearest_passages = self._meanings.nearest(query, scope)
            scores = ranking.fused(by_words, by_meaning)
        if among is not None:
            scores = ranking.only(self._index, scores, among)
        hits, snippets = [], {}
        for file_id, file, content in ranking.best(self._index, scores, limit):
            if content is None:
                hits.append(Hit(file.path, "", scores[file_id], "folder"))
                continue
            if content not in snippets:
                text = self._indexer.text(file, content) or ""
                if file_id in by_words:
                    snippets[content] = snippet(text, terms)
                else:
                    snippets[content] = excerpt(text, nearest_passages[content])
            hits.append(Hit(file.path, snippets[content], scores[file_id]))
        return Results(hits, len(scores), self._indexer.skipped(scope, among))

    def close(self) -> None:
        self._extractor.close()


def _load_meanings(index: Index, model: str) -> "SemanticRanker":
    if not all(map(find_spec, _EXTRA)):
        cause = "Searching by meaning needs packages that are not installed"
        raise BvfsError(errno.ENOENT, cause, how_to_install("semantic"))
    from bvfs.search.embedding import Model
    from bvfs.search.semantic import SemanticRanker

    return SemanticRanker(index, Model(model))
