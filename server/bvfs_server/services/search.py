"""Finding files by the words in their names and their text."""

from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NOW
from bvfs.namespace import paths
from bvfs.namespace.labels import Wanted
from bvfs.search.snippets import snippet
from bvfs.search.words import parse_query
from bvfs_server.db import lexemes
from bvfs_server.errors import Invalid, require_at_most
from bvfs_server.services import access
from bvfs_server.services.access import Ref, Right
from bvfs_server.services.callers import Caller
from bvfs_server.services.files import Item
from bvfs_server.services.server import Server

DEFAULT_HITS = 20
HITS = 100
WORDS = 64
_NAME_SCORE = 1  # No text scores as much.

# A score rests on the file alone, so it tells a guest nothing of the others.
_MATCHES = f"""WITH
    term AS MATERIALIZED (SELECT unnest(?1::text[])::tsquery AS query),
    file AS MATERIALIZED (SELECT * FROM search_file WHERE EXISTS (
        SELECT FROM unnest(?2::bytea[]) top
        WHERE substring(path || '/'::bytea FOR length(top)) = top)
        AND (?4::bytea[] IS NULL OR node = ANY(?4))),
    in_text AS MATERIALIZED (
        SELECT content, query, max(ts_rank(words, query, 1)) AS score FROM search_passage, term
        WHERE content IN (SELECT content FROM file) AND words @@ query GROUP BY content, query),
    hit AS (
        SELECT path, node, version, content, query, score FROM in_text JOIN file USING (content)
        UNION ALL
        SELECT path, node, version, content, query, {_NAME_SCORE} FROM file, term
        WHERE name @@ query)
    SELECT path, node, version, content, sum(score) FROM hit GROUP BY path, node, version, content
    HAVING count(DISTINCT query) = (SELECT count(DISTINCT query) FROM term)
    ORDER BY sum(score) DESC, path LIMIT ?3"""
_BEST_PASSAGE = """SELECT text FROM search_passage WHERE content = ? ORDER BY
    (SELECT count(*) FROM unnest(?::text[]) query WHERE words @@ query::tsquery) DESC, number
    LIMIT 1"""


class Hit(NamedTuple):
    item: Item
    score: float
    snippet: str


def search(
    server: Server,
    caller: Caller,
    query: str,
    ref: Ref | None = None,
    limit: int = DEFAULT_HITS,
    wanted: Wanted | None = None,
) -> list[Hit]:
    """The best first, at or under `ref`, or else in all that the caller may see."""
    terms = parse_query(query)
    require_at_most(WORDS, sum(len(term.words) for term in terms), "words in the query")
    if not 1 <= limit <= HITS:
        raise Invalid(f"A search gives 1 to {HITS} hits")
    queries, hits = [lexemes.query_of(term) for term in terms], list[Hit]()
    with server.pool.session(caller.tenant, steady=True) as session:
        rows = Rows(session)
        tops = [top.rstrip(b"/") + b"/" for top in _tops(rows, caller, ref)]
        nodes = None if wanted is None else wanted.nodes(rows, NOW)
        matches = session.query(_MATCHES, queries, tops, limit, None if nodes is None else [*nodes])
        for path, node, version, content, score in matches:
            # The index lags, and by now the path may hold something else, or lie in another share.
            now = paths.find(rows, path)
            if now and (now.id, now.version) == (node, version):
                (text,) = session.one(_BEST_PASSAGE, content, queries) or (b"",)
                hits.append(Hit(Item(path, now), score, snippet(text.decode(), terms)))
    return hits


def _tops(rows: Rows, caller: Caller, ref: Ref | None) -> list[bytes]:
    if ref is None and caller.is_guest:
        shared = (access.visible_path(rows, caller, grant.node) for grant in caller.grants)
        return [path for path in shared if path]
    place = access.locate(rows, caller, Right.VIEW, ref or Ref())
    place.require()
    return [place.path]
