"""The Files service, on activities: the timeline, and what one of them changed."""

import errno
from functools import partial
from itertools import islice
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.content.reader import same_bytes
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE
from bvfs.namespace import paths
from bvfs.namespace.history import effects, timeline
from bvfs.namespace.history.diff import Difference
from bvfs.namespace.history.timeline import Counting, TimelineEntry
from bvfs.namespace.scratch import skip_nothing
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Invalid
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files.history import locate_ever
from bvfs_server.services.pages import DEFAULT_ITEMS, ListPage, page_of, page_start
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right


class ActivityFilters(NamedTuple):
    """Those of `bvfs timeline`."""

    everything: bool = False
    since: str | None = None
    until: str | None = None
    author: str | None = None
    program: str | None = None


def listed(
    server: Server,
    caller: Caller,
    ref: Ref,
    filters: ActivityFilters,
    cursor: str = "",
    limit: int = DEFAULT_ITEMS,
) -> ListPage[TimelineEntry]:
    """Newest first."""
    start = page_start(cursor, limit)
    with server.pool.session(caller.tenant, steady=True) as session:
        rows, epoch = Rows(session), head_of(session).epoch.to_bytes(8)
        top = locate_ever(rows, caller, Right.PAST, ref).path
        before = int.from_bytes(start[8:]) if start else LIVE
        if start and (len(start) != 16 or not 0 < before < LIVE):
            raise Invalid("The cursor is not one of this list's", "Give the `next` of a page")
        if start and start[:8] != epoch:
            cause = "The cursor is from before the server was recovered"
            raise BvfsError(errno.ESTALE, cause, "Begin again at the first page")
        reader = server.reader_of(caller.tenant, rows)
        counting = Counting(rows, tenant_config.read(rows).scratch, reader.stream)
        found = timeline.entries(rows, top, counting=counting, before=before, **filters._asdict())
        page = [(epoch + e.rank.to_bytes(8), e) for e in islice(found, limit + 1)]
    return page_of(page, limit)


def changes(
    server: Server,
    caller: Caller,
    activity: str,
    ref: Ref,
    cursor: str = "",
    limit: int = DEFAULT_ITEMS,
    everything: bool = False,
) -> ListPage[Difference]:
    """Its net change to each file at or under a path. Scratch and `.git` only if `everything`."""
    after = page_start(cursor, limit)
    with server.pool.reading(caller.tenant) as rows:
        top = locate_ever(rows, caller, Right.PAST, ref).path
        skip = skip_nothing if everything else tenant_config.scratch_of(rows).skip_below(top)
        same = partial(same_bytes, server.reader_of(caller.tenant, rows))
        found = effects.Effect(rows, effects.find(rows, activity)).differences(top, skip, same)
    whole = (
        each._replace(path=paths.join(top, each.path), old_path=paths.join(top, each.old_path))
        for each in found
    )
    keyed = {each.path + b"\0" + each.kind.encode(): each for each in whole}
    return page_of([(key, keyed[key]) for key in sorted(keyed) if key > after][: limit + 1], limit)
