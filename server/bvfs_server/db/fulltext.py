"""Finding words with Postgres. A score rests on the file alone, so it tells nothing of others.

Postgres's own parser is passed by, so that a word means the same here as in a vault's index.
Folded words hold only letters, digits and marks, and so need no escaping.
"""

import re
from collections.abc import Iterator

from bvfs.search.words import Term, fold
from bvfs_server.db.connections import DbSession
from bvfs_server.db.search_index import IS_WITHIN, Scores, Within

_WORD_CHARACTERS = 100  # Postgres refuses a word of 2 KiB.
# A tsvector keeps 256 places for each word, so a long text would lose its phrases.
_PASSAGE_CHARACTERS = 4000
_OVERLAP = 200
_GAP = re.compile(r"\s|$")
NAME_SCORE = 1  # No text scores as much.
OF_TENANT = "?::tsvector || array_to_tsvector(ARRAY[tenant_word()])"

_SEEK = """SELECT set_config(
    'bvfs.sought', quote_literal(tenant_word()) || ' & (' || ? || ')', true)"""
MATCHES = f"""WITH
    term AS MATERIALIZED (SELECT unnest(?3::text[])::tsquery AS query),
    passage AS MATERIALIZED (SELECT content, words FROM search_words),
    name AS MATERIALIZED (SELECT id, words FROM search_name),
    in_text AS MATERIALIZED (
        SELECT content, query, max(ts_rank(words, query, 1)) AS score FROM passage, term
        WHERE words @@ query GROUP BY content, query),
    hit AS (
        SELECT f.id, query, score FROM in_text t,
            LATERAL (SELECT id FROM search_file WHERE content = t.content OFFSET 0) f
        UNION ALL
        SELECT id, query, {NAME_SCORE} FROM name, term WHERE words @@ query),
    whole AS (
        SELECT id, sum(score) AS score FROM hit GROUP BY id
        HAVING count(DISTINCT query) = (SELECT count(DISTINCT query) FROM term))
    SELECT id, score FROM whole w,
        LATERAL (SELECT path FROM search_file WHERE id = w.id AND {IS_WITHIN} OFFSET 0) f
    ORDER BY score DESC, path LIMIT ?4"""
_BEST_PASSAGES = """SELECT content, text FROM search_passage JOIN (
        SELECT DISTINCT ON (content) content, number FROM search_words WHERE content = ANY(?1)
        ORDER BY content,
            (SELECT count(*) FROM unnest(?2::text[]) query WHERE words @@ query::tsquery) DESC,
            number
    ) best USING (content, number) WHERE content = ANY(?1)"""


def passages(text: str) -> Iterator[tuple[int, str]]:
    """Each with where it starts. They overlap, so that a phrase lies whole in one."""
    for at in range(0, len(text), _PASSAGE_CHARACTERS):
        start = at and _word_end(text, at)
        yield start, text[start : _word_end(text, at + _PASSAGE_CHARACTERS + _OVERLAP)]


def _word_end(text: str, place: int) -> int:
    gap = _GAP.search(text, place, place + _WORD_CHARACTERS)
    return gap.start() if gap else len(text)


def words_of(text: str) -> list[str]:
    return [word[:_WORD_CHARACTERS] for word in fold(text).split()]


def spellings_of(term: Term) -> list[list[str]]:
    return [[word[:_WORD_CHARACTERS] for word in words] for words in term.spellings]


def vector_of(text: str) -> str:
    return " ".join(f"'{word}':{place}" for place, word in enumerate(words_of(text), 1))


def query_of(term: Term) -> str:
    star = ":*" if term.is_prefix else ""
    phrases = (" <-> ".join(f"'{word}'" for word in words) for words in spellings_of(term))
    return " | ".join(phrase + star for phrase in phrases)


def seek(session: DbSession, terms: list[Term]) -> list[str]:
    """From here on, the tables of words show only the rows that have a term."""
    queries = [query_of(term) for term in terms]
    session.query(_SEEK, " | ".join(queries))
    return queries


def matches(session: DbSession, terms: list[Term], within: Within, limit: int) -> Scores:
    """The best of the files that have every term, in their text or in their name."""
    return dict(session.query(MATCHES, *within, seek(session, terms), limit))


def best_passages(session: DbSession, terms: list[Term], contents: list[bytes]) -> dict[bytes, str]:
    """For each content that has a term, the passage with the most."""
    found = session.query(_BEST_PASSAGES, contents, seek(session, terms))
    return {content: text.decode() for content, text in found}
