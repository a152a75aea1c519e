"""Finding words with Postgres. A score rests on the file alone, so it tells nothing of others."""

from bvfs.search.words import Term
from bvfs_server.db import lexemes
from bvfs_server.db.search_index import IS_WITHIN, Scores, Within
from bvfs_server.db.session import DbSession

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


def seek(session: DbSession, terms: list[Term]) -> list[str]:
    """From here on, the tables of words show only the rows that have a term."""
    queries = [lexemes.query_of(term) for term in terms]
    session.query(_SEEK, " | ".join(queries))
    return queries


def matches(session: DbSession, terms: list[Term], within: Within, limit: int) -> Scores:
    """The best of the files that have every term, in their text or in their name."""
    return dict(session.query(MATCHES, *within, seek(session, terms), limit))


def best_passages(session: DbSession, terms: list[Term], contents: list[bytes]) -> dict[bytes, str]:
    """For each content that has a term, the passage with the most."""
    found = session.query(_BEST_PASSAGES, contents, seek(session, terms))
    return {content: text.decode() for content, text in found}
