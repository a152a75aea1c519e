"""Ranking files by what their passages mean. Each distinct passage is embedded once."""

import sqlite_vec

from bvfs.catalog.rows import Row
from bvfs.model.progress import Progress
from bvfs.search.embedding import LEAST_SIMILARITY, Model, key_of, passages
from bvfs.search.file_tree import Scope
from bvfs.search.index import FILE_COLUMNS, IN_SCOPE, ContentState, Index, file_of
from bvfs.search.indexer import Indexer, drop_unused_vectors
from bvfs.search.ranking import Scores

_UNEMBEDDED = f"""SELECT {FILE_COLUMNS}, c.id FROM content c CROSS JOIN file f
    WHERE c.state != {ContentState.UNREAD} AND c.skipped IS NULL AND c.id NOT IN embedded
    AND f.content = c.id AND {IN_SCOPE} GROUP BY c.id"""
_NEAREST = f"""WITH nearest AS MATERIALIZED (
        SELECT p.content, p.start,
            max(1 - vec_distance_cosine(vec_int8(v.data), vec_int8(:query))) AS similarity
        FROM passage p CROSS JOIN vector v
        WHERE v.id = p.vector AND p.content IN (SELECT f.content FROM file f WHERE {IN_SCOPE})
        GROUP BY p.content HAVING similarity >= {LEAST_SIMILARITY}
    )
    SELECT f.id, n.similarity, n.content, n.start FROM nearest n CROSS JOIN file f
    WHERE f.content = n.content AND {IN_SCOPE}"""


class SemanticRanker:
    def __init__(self, index: Index, model: Model) -> None:
        self._index, self._model = index, model
        index.connection.enable_load_extension(True)
        index.connection.load_extension(sqlite_vec.loadable_path())
        index.connection.enable_load_extension(False)
        if index.fact("model") != model.identity:
            with index.transaction():
                index.run("DELETE FROM passage; DELETE FROM vector; DELETE FROM embedded")
                index.note("model", model.identity)

    def embed_new(self, indexer: Indexer, scope: Scope, progress: Progress) -> None:
        def embed(row: Row) -> None:
            run, content = self._index.run, row[-1]
            if (text := indexer.text(file_of(row), content)) is not None:
                for start, passage in passages(text):
                    vector = self._vector(passage)
                    run("INSERT INTO passage VALUES (?, ?, ?)", content, start, vector)
                run("INSERT INTO embedded VALUES (?)", content)

        self._index.for_each(self._index.within(scope, _UNEMBEDDED), embed, progress)
        drop_unused_vectors(self._index)

    def nearest(self, query: str, scope: Scope) -> tuple[Scores, dict[int, int]]:
        """Each file's similarity, and for each content where its nearest passage starts."""
        found = self._index.within(scope, _NEAREST, query=self._model.embed(query))
        return {row[0]: row[1] for row in found}, {row[2]: row[3] for row in found}

    def _vector(self, passage: str) -> int:
        run, key = self._index.run, key_of(passage)
        add = "INSERT INTO vector (key, data) VALUES (?, ?) RETURNING id"
        known = run("SELECT id FROM vector WHERE key = ?", key)
        return int((known or run(add, key, self._model.embed(passage)))[0][0])
