"""The plan that gives a file one of its earlier versions."""

import errno
from dataclasses import replace

from bvfs.catalog.rows import Rows, require_content
from bvfs.model.errors import Refused
from bvfs.model.operations import Save
from bvfs.model.records import Version
from bvfs.namespace import paths
from bvfs.namespace.diff import Kind, Side, same_content
from bvfs.namespace.restore import tree
from bvfs.namespace.restore.plan import Plan, sparing


def plan(rows: Rows, path: bytes, version: Version, time: int) -> Plan:
    """A file that exists is saved in place, and keeps its mode, owner and hard links."""
    now, then = paths.find(rows, path), rows.node(version.node, version.seq)
    if now is not None and now.is_folder:
        raise Refused(errno.EISDIR, path, "Restore the version to another place, with --to")
    if now is None or not now.is_file:
        return tree.plan(rows, path, source(rows, version), sparing(), time)
    if same_content(rows, then, now):
        return Plan([], {})
    save = Save(time, now.id, now.version, require_content(version), then.mtime)
    return Plan([save], {b"": Kind.MODIFIED})


def source(rows: Rows, version: Version) -> Side:
    """With its node's last mode and owner: programs often set those only after writing."""
    then, last = rows.node(version.node, version.seq), rows.node(version.node)
    return Side(replace(then, mode=last.mode, uid=last.uid, gid=last.gid), version.seq)
