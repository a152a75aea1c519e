"""Tools that find text. An agent reads their docstrings."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated, cast

from pydantic import Field

from bvfs.agents.mcp.shapes import Answer, Everything, Path, Skip, When, clipped, page, unspelled
from bvfs.agents.mcp.workspace import Fence, Workspace
from bvfs.commands.search import grep_below, searching, tree_of
from bvfs.model.ids import NodeId
from bvfs.model.limits import QUERY_CHARACTERS
from bvfs.namespace import paths
from bvfs.namespace.history.past_tree import PastTree
from bvfs.search.grep import Pattern, Unread, check

_Query = Annotated[str, Field(max_length=QUERY_CHARACTERS)]


class _Reachable:
    def __init__(self, fence: Fence, seq: int) -> None:
        self._fence, self._seq = fence, seq

    def __contains__(self, node: object) -> bool:
        return self._fence.held(cast(NodeId, node), self._seq)


def grep(
    workspace: Workspace,
    pattern: _Query,
    path: Path = ".",
    fixed: Annotated[bool, Field(description="Take the pattern literally")] = False,
    ignore_case: bool = False,
    names_only: Annotated[bool, Field(description="Give each file's path, and no lines")] = False,
    at: When = None,
    everything: Everything = False,
    skip: Skip = 0,
) -> Answer:
    """Find the lines that match a regular expression, as `grep -rnIE` would, now or `at` a moment.

    The syntax is POSIX extended: write [0-9], not \\d. Long lines are cut.
    """
    check(wanted := Pattern(pattern.encode(), fixed, ignore_case, names_only))
    with workspace.visit() as visit:
        session, fence, moment = visit.session, visit.fence, visit.moment_or_now(at)
        top = fence.resolve(unspelled(path), moment.seq)
        past = PastTree(session.rows, top, moment)
        paths.require(session.rows, top, past.seq_of(b""))

        def matches() -> Iterator[Answer]:
            for found in grep_below(session, wanted, top, past, everything):
                if fence.excluded.cover(found.path, is_folder=False):
                    continue
                file = {"path": fence.relative(found.path)}
                if isinstance(found, Unread):
                    others = {"other_files": found.others} if found.others else {}
                    yield file | {"error": str(found.error)} | others
                elif names_only:
                    yield file
                else:
                    yield from (file | {"line": n, "text": clipped(t)} for n, t in found.lines)

        return page("matches", matches(), skip)


def search(
    workspace: Workspace,
    query: _Query,
    path: Path = ".",
    limit: Annotated[int, Field(ge=1, le=100, description="How many files to give")] = 20,
    everything: Everything = False,
) -> Answer:
    """Find the files that have all these words in their text or name, best first, with snippets.

    Case and accents do not count. "Quotes" make a phrase, and a final * a prefix. It also reads
    PDF, HTML, mail and office files, and finds folders by name. For exact text or a pattern, use
    `grep`.
    """
    with workspace.visit() as (session, fence, seq):
        top = fence.resolve(unspelled(path), seq)
        paths.require(session.rows, top, seq)
        scope = tree_of(session, download=False).scope(top, seq, everything=everything)
        with searching(session) as searcher:
            among = _Reachable(fence, seq) if fence.excluded else None
            hits, total, unsearched = searcher.search(query, scope, limit, among=among)
        # A file within reach may have a second name that is excluded.
        seen = [hit for hit in hits if not fence.excluded.cover(hit.path, hit.kind == "folder")]
        hits, total = seen, total - len(hits) + len(seen)
        why = Counter(s.reason for s in unsearched if not fence.excluded.cover(s.path, False))
        found = [
            {"path": fence.relative(hit.path), "kind": hit.kind, "snippet": clipped(hit.snippet)}
            for hit in hits
        ]
        missed = {"known_only_by_name": why.total(), "reasons": dict(why)} if why else {}
        return {"hits": page("hits", found)["hits"], "total": total} | missed
