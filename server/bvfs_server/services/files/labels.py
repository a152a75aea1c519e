"""Tags, metadata and links, and finding nodes by them."""

import time
from collections.abc import Callable, Collection, Mapping
from itertools import islice, product
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model import limits
from bvfs.model.ids import LIVE, NOW, NodeId
from bvfs.model.operations import SetLabel
from bvfs.namespace import paths
from bvfs.namespace.find import Query, find
from bvfs.namespace.labels import labels, links
from bvfs.namespace.labels.links import Edge, Links
from bvfs_server.db.writing import writing
from bvfs_server.errors import Forbidden, NotFound, require_at_most
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import edits, selections
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.files.selections import Selected, Selection
from bvfs_server.services.pages import ListPage, page_of, page_start
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate
from bvfs_server.services.tenant_config import scratch_of

_TAGS_OF = f"""SELECT id, name FROM unnest(?::bytea[]) id, LATERAL (
    SELECT name FROM label WHERE node = id AND kind = 'tag' AND until = {LIVE} OFFSET 0) found"""
_TAGS_IN_USE = f"""SELECT DISTINCT name FROM label WHERE kind = 'tag' AND until = {LIVE}
    ORDER BY name LIMIT 200"""


class Labels(NamedTuple):
    tags: dict[str, str | None]  # Each with its colour.
    meta: dict[str, str]


def of_node(server: Server, caller: Caller, ref: Ref) -> Labels:
    with server.pool.reading(caller.tenant) as rows:
        return _labels(rows, locate(rows, caller, Right.VIEW, ref).require().id)


def _labels(rows: Rows, node: NodeId) -> Labels:
    colours = labels.colours(rows)
    tags = {tag: colours.get(tag) for tag in labels.tags_of(rows, node)}
    return Labels(tags, labels.meta_of(rows, node))


def tags_of_all(rows: Rows, nodes: Collection[NodeId]) -> dict[NodeId, dict[str, str | None]]:
    """Each tag with its colour."""
    found: dict[NodeId, dict[str, str | None]] = {node: {} for node in nodes}
    tagged = rows.query(_TAGS_OF, list(nodes))
    colours = labels.colours(rows) if tagged else {}
    for node, tag in sorted((node, name.decode()) for node, name in tagged):
        found[node][tag] = colours.get(tag)
    return found


def of_selection(
    server: Server, caller: Caller, selection: Selection
) -> tuple[Selected, dict[str, str | None], list[str]]:
    """The tags that any of it has, and those in use that the caller may be told of."""
    with server.pool.reading(caller.tenant) as rows:
        selected = selections.resolve_in(server, rows, caller, Right.EDIT, selection)
        found = tags_of_all(rows, {node.id for _, node in selected.items}).values()
        known = [] if caller.is_guest else [name.decode() for (name,) in rows.query(_TAGS_IN_USE)]
    return selected, dict(sorted(pair for tags in found for pair in tags.items())), known


def tag_selection(
    server: Server, caller: Caller, selection: Selection, tags: list[str], *, present: bool
) -> tuple[Selected, bool]:
    """All of it, or none. Also tells whether that changed anything."""
    with writing(server.pool, caller.tenant) as tx:
        selected, now = (
            selections.resolve_in(server, tx, caller, Right.EDIT, selection),
            time.time_ns(),
        )
        edits.require_few(len(tags) * len(selected.items))
        wanted = product((node.id for _, node in selected.items), tags)
        plan = labels.effective(tx, (labels.tagging(now, *e, present=present) for e in wanted))
        edits.apply(tx, caller, [*plan])
    return selected, bool(plan)


def change(
    server: Server,
    caller: Caller,
    ref: Ref,
    add: list[str],
    remove: list[str],
    meta: Mapping[str, str | None],
) -> Labels:
    """All of it, or none. A key whose value is None is removed."""
    require_at_most(limits.LABELS, len(add) + len(remove) + len(meta), "labels")
    return _apply(
        *(server, caller, ref),
        lambda _, now, node: [
            *(labels.tagging(now, node, tag, present=False) for tag in remove),
            *(labels.tagging(now, node, tag) for tag in add),
            *(labels.describing(now, node, *pair) for pair in meta.items()),
        ],
    )


def colour(server: Server, caller: Caller, tag: str, new: str | None) -> None:
    _apply(server, caller, Ref(), lambda _rows, now, _node: [labels.colouring(now, tag, new)])


def link(server: Server, caller: Caller, ref: Ref, to: Ref, relation: str) -> None:
    def plan(rows: Rows, now: int, node: NodeId) -> list[SetLabel]:
        target = locate(rows, caller, Right.VIEW, to).require()
        return [labels.linking(now, node, target.id, relation)]

    _apply(server, caller, ref, plan)


def unlink(server: Server, caller: Caller, ref: Ref, to: Ref) -> None:
    def plan(rows: Rows, now: int, node: NodeId) -> list[SetLabel]:
        target = links.target_at(rows, node, locate(rows, caller, Right.VIEW, to).path)
        if target is None:
            raise NotFound("such link that was set by hand")
        return [labels.linking(now, node, target, None)]

    _apply(server, caller, ref, plan)


def _apply(
    server: Server, caller: Caller, ref: Ref, plan: Callable[[Rows, int, NodeId], list[SetLabel]]
) -> Labels:
    with writing(server.pool, caller.tenant) as tx:
        node = locate(tx, caller, Right.EDIT, ref).require().id
        edits.apply(tx, caller, [*labels.effective(tx, plan(tx, time.time_ns(), node))])
        return _labels(tx, node)


def tags_below(server: Server, caller: Caller, ref: Ref) -> list[tuple[str, str | None, int]]:
    """Each with its colour, and how many paths have it."""
    with server.pool.reading(caller.tenant) as rows:
        place = locate(rows, caller, Right.VIEW, ref)
        place.require()
        colours, counts = labels.colours(rows), labels.tags_below(rows, place.path)
    return [(tag, colours.get(tag), count) for tag, count in counts.items()]


def edges(server: Server, caller: Caller, ref: Ref, *, backwards: bool) -> list[Edge]:
    """An end that the caller may not see is as if it were not there."""
    with server.pool.reading(caller.tenant) as rows:
        path, reader = (
            locate(rows, caller, Right.VIEW, ref).path,
            server.reader_of(caller.tenant, rows),
        )
        skip = scratch_of(rows).skip_below(b"/")
        graph = Links(rows, rows.head(), lambda content: b"".join(reader.stream(content)), skip)
        if backwards:
            return [edge for edge in graph.into(path) if _may_see(rows, caller, edge.source)]
        return [
            edge if _may_see(rows, caller, edge.target) else edge._replace(target=None)
            for edge in graph.out_of(path)
        ]


def _may_see(rows: Rows, caller: Caller, path: bytes | None) -> bool:
    try:
        return path is not None and bool(locate(rows, caller, Right.VIEW, Ref(path=path)))
    except (Forbidden, NotFound):
        return False


def matching(
    server: Server, caller: Caller, ref: Ref, query: Query, cursor: str, limit: int
) -> ListPage[TreeItem]:
    after = paths.parts(page_start(cursor, limit))
    with server.pool.reading(caller.tenant) as rows:
        top = locate(rows, caller, Right.VIEW, ref).path
        found = (TreeItem(paths.join(top, path), n) for path, n in find(rows, top, query, NOW))
        later = (item for item in found if not cursor or paths.parts(item.path) > after)
        return page_of([(item.path, item) for item in islice(later, limit + 1)], limit)
