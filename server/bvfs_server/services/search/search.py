"""Finding files by their names, their text and what that means, and folders by their names."""

import collections
from typing import NamedTuple

from prometheus_client import Counter

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NOW
from bvfs.namespace import paths
from bvfs.namespace.labels.labels import LabelFilter
from bvfs.search.ranking import fused
from bvfs.search.words import Term, excerpt, parse_query, snippet
from bvfs_server.db import fulltext, search_index
from bvfs_server.db.connections import DbSession
from bvfs_server.db.search_index import Scores, Within
from bvfs_server.errors import Invalid, require_at_most
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.search import opensearch_mirror
from bvfs_server.services.search.semantic import Meaning, nearest, of_query
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import access
from bvfs_server.services.sharing.access import Ref, Right

DEFAULT_HITS = 20
HITS = 100
WORDS = 64
STEP_SECONDS = 30  # A search holds one of the connections that all tenants share.
_FUSED_HITS = 1000  # Of each ranking.
_WIDENING = 8
_FILES = "SELECT id, path, node, version, content FROM search_file WHERE id = ANY(?)"
_SEARCHES = Counter("bvfs_searches", "Searches, by what found their words", ["engine"])


class FileHit(NamedTuple):
    item: TreeItem
    score: float
    snippet: str


class Findings(NamedTuple):
    hits: list[FileHit]
    name_only: collections.Counter[str]  # How many files' text was not searched, by why.


def search(
    server: Server,
    caller: Caller,
    query: str,
    ref: Ref | None = None,
    limit: int = DEFAULT_HITS,
    wanted: LabelFilter | None = None,
    *,
    semantic: bool = False,
) -> Findings:
    """The best first, at or under `ref`, or else in all that the caller may see."""
    terms = parse_query(query)
    require_at_most(WORDS, sum(len(term.words) for term in terms), "words in the query")
    if not 1 <= limit <= HITS:
        raise Invalid(f"A search gives 1 to {HITS} hits")
    meaning = of_query(server, query) if semantic else None
    with (
        server.pool.session(caller.tenant, steady=True) as session,
        search_index.limited(session, STEP_SECONDS),
    ):
        rows = Rows(session)
        tops = [top.rstrip(b"/") for top in _tops(rows, caller, ref)]
        top = paths.find(rows, tops[0] or b"/") if ref else None
        nodes = None if wanted is None else wanted.nodes(rows, NOW)
        within = Within(tops, None if nodes is None else [*nodes])
        if not (terms and tops):
            return Findings([], collections.Counter())
        most = _FUSED_HITS if meaning else limit + 1
        scores = _by_words(server, caller, session, terms, within, most)
        if top and top.is_folder:  # It is not found inside itself.
            scores.pop(search_index.id_of(tops[0]), None)
        places: dict[bytes, int] = {}
        if meaning:
            by_meaning, starts = _by_meaning(session, meaning, within)
            places = {file: start for file, start in starts.items() if file not in scores}
            scores = fused(scores, by_meaning)
        name_only = search_index.name_only(session, within, exact=caller.is_guest)
        return Findings(_hits(session, terms, scores, places, limit), name_only)


def _by_words(
    server: Server, caller: Caller, session: DbSession, terms: list[Term], within: Within, most: int
) -> Scores:
    asked = most
    while True:
        mirrored = opensearch_mirror.matches(server, caller.tenant, session, terms, within, asked)
        scores, stale = mirrored or (fulltext.matches(session, terms, within, asked), 0)
        if (best := _best(session, scores, most, len(scores) + stale < asked)) is not None:
            _SEARCHES.labels("opensearch" if mirrored else "postgres").inc()
            return best
        asked *= _WIDENING


def _by_meaning(
    session: DbSession, meaning: Meaning, within: Within
) -> tuple[Scores, dict[bytes, int]]:
    asked = _FUSED_HITS
    while True:
        scores, starts = nearest(session, meaning, within, asked)
        if (best := _best(session, scores, _FUSED_HITS, len(scores) < asked)) is not None:
            return best, starts
        asked *= _WIDENING


def _best(session: DbSession, scores: Scores, most: int, is_all: bool) -> Scores | None:
    """The first of a ranking that are not stale, or None if that takes a longer one.

    The index lags, so it may list under a share what has left it, or was never in it. Such a file
    must not shorten the page or move a rank: either would tell a guest that it has the words.
    """
    files = search_index.unchanged(session, list(scores))[:most]
    return {file: scores[file] for file in files} if is_all or len(files) == most else None


def _tops(rows: Rows, caller: Caller, ref: Ref | None) -> list[bytes]:
    if ref is None and caller.is_guest:
        shared = (access.visible_path(rows, caller, grant.node) for grant in caller.grants)
        return [path for path in shared if path]
    place = access.locate(rows, caller, Right.VIEW, ref or Ref())
    place.require()
    return [place.path]


def _hits(
    session: DbSession, terms: list[Term], scores: Scores, places: dict[bytes, int], limit: int
) -> list[FileHit]:
    """`places` has where to quote the files that were found only by their meaning."""
    files = sorted(session.query(_FILES, [*scores]), key=lambda row: (-scores[row[0]], row[1]))
    passages = fulltext.best_passages(session, terms, [row[-1] for row in files[:limit]])
    rows, hits = Rows(session), []
    for file, path, node, version, content in files[:limit]:
        now = paths.find(rows, path)  # Only the tree is trusted with what is shown.
        if now and (now.id, now.version) == (node, version):
            if file not in places and content in passages:
                quoted = snippet(passages[content], terms)
            else:
                quoted = excerpt(*search_index.text_from(session, content, places.get(file, 0)))
            hits.append(FileHit(TreeItem(path, now), scores[file], quoted))
    return hits
