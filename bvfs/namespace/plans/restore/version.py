"""The plan that gives a file one of its earlier versions."""

import errno
from dataclasses import replace

from bvfs.catalog.rows import Rows, require_content
from bvfs.model.errors import Refused
from bvfs.model.operations import Save
from bvfs.model.records import Version
from bvfs.namespace import groups, paths
from bvfs.namespace.history.diff import DiffKind, Side, same_content
from bvfs.namespace.plans.restore import tree
from bvfs.namespace.plans.restore.databases import Databases
from bvfs.namespace.plans.restore.plan import RestorePlan, sparing


def plan(
    rows: Rows, path: bytes, version: Version, time: int, stream: groups.Stream | None = None
) -> RestorePlan:
    """A file that exists is saved in place, and keeps its mode, owner and hard links.

    A database gets the logs that went with that version.
    """
    then = source(rows, version)
    alone = _plan_alone(rows, path, version, time)
    return Databases(rows, then.seq, stream).complete(alone, path, then.top, time)


def _plan_alone(rows: Rows, path: bytes, version: Version, time: int) -> RestorePlan:
    now, then = paths.find(rows, path), rows.node(version.node, version.seq)
    if now is not None and now.is_folder:
        raise Refused(errno.EISDIR, path, hint="Restore the version to another place, with --to")
    if now is None or not now.is_file:
        return tree.plan(rows, path, source(rows, version), sparing(), time)
    if same_content(rows, then, now):
        return RestorePlan([], {})
    save = Save(time, now.id, now.version, require_content(version), then.mtime)
    return RestorePlan([save], {b"": DiffKind.MODIFIED})


def source(rows: Rows, version: Version) -> Side:
    """With its node's last mode and owner: programs often set those only after writing."""
    then, last = rows.node(version.node, version.seq), rows.node(version.node)
    seq = groups.whole_at(rows, version) if groups.may_be_database(then) else version.seq
    return Side(replace(then, mode=last.mode, uid=last.uid, gid=last.gid), seq)
