"""Which files have a query's words, and how well each fits."""

from collections.abc import Container
from typing import NamedTuple, TypeVar

from bvfs.model.ids import NodeId
from bvfs.search.file_tree import File, Scope
from bvfs.search.index import FILE_COLUMNS, IN_SCOPE, Index, file_of
from bvfs.search.words import Term

_NAME_WEIGHT = 2
_FUSION_DAMPING = 60  # The usual constant of reciprocal rank fusion.

_BY_WORDS = f"""SELECT f.id, -bm25(words) FROM words CROSS JOIN file f
    WHERE words MATCH :term AND f.content = words.rowid AND {IN_SCOPE}"""
_BY_NAME = f"""SELECT f.id, -bm25(names) * {_NAME_WEIGHT} FROM names CROSS JOIN file f
    WHERE names MATCH :term AND f.id = names.rowid AND {IN_SCOPE}
    AND (f.content NOT NULL OR f.path != :top)"""  # A folder is not found inside itself.

_Id = TypeVar("_Id")
Scores = dict[int, float]
"""By the ids of the index's files. Higher is better."""


class Ranked(NamedTuple):
    id: int
    file: File
    content: int | None  # A folder has none.


def by_words(index: Index, terms: list[Term], scope: Scope) -> Scores:
    """BM25 of the files that have every term, in their text or in their name."""
    total: Scores = {}
    for number, term in enumerate(terms):
        # Folded words hold only letters and digits, so nothing in the quotes is syntax.
        star = "*" if term.is_prefix else ""
        phrase = " OR ".join(f'"{" ".join(words)}"{star}' for words in term.spellings)
        scores: Scores = dict(index.within(scope, _BY_WORDS, term=phrase))
        for file, score in index.within(scope, _BY_NAME, term=phrase):
            scores[file] = scores.get(file, 0) + score
        total = {f: total[f] + scores[f] for f in total.keys() & scores} if number else scores
        if not total:
            break
    return total


def fused(*rankings: dict[_Id, float]) -> dict[_Id, float]:
    """One ranking from several whose scores cannot be compared. Equal scores share a rank."""
    total: dict[_Id, float] = {}
    for scores in rankings:
        ranks = {score: rank for rank, score in enumerate(sorted({*scores.values()})[::-1], 1)}
        for file, score in scores.items():
            total[file] = total.get(file, 0) + 1 / (_FUSION_DAMPING + ranks[score])
    return total


def only(index: Index, scores: Scores, nodes: Container[NodeId]) -> Scores:
    sql = "SELECT node FROM file WHERE id = ?"
    return {file: score for file, score in scores.items() if index.run(sql, file)[0][0] in nodes}


def best(index: Index, scores: Scores, limit: int | None) -> list[Ranked]:
    sql = f"SELECT {FILE_COLUMNS}, f.content FROM file f WHERE f.id = ?"
    ranked = []
    for file in sorted(scores, key=scores.__getitem__, reverse=True)[:limit]:
        [row] = index.run(sql, file)
        ranked.append(Ranked(file, file_of(row), row[-1]))
    return sorted(ranked, key=lambda each: (-scores[each.id], each.file.path))
