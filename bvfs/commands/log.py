"""A path's log, and its content at a version or a moment. Paths are canonical."""

import errno
import time
from collections.abc import Iterable
from typing import Any

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities
from bvfs.control.session import Session
from bvfs.model.activities import spelled
from bvfs.model.errors import BvfsError
from bvfs.model.operations import TakeSnapshot
from bvfs.model.records import Content, Node, Snapshot
from bvfs.model.text import shown
from bvfs.model.units import format_time
from bvfs.namespace.history import moments, version_log
from bvfs.namespace.history.chains import Chain, Chains, node_at
from bvfs.namespace.history.events import Event, Events
from bvfs.namespace.history.moments import Moment, did_not_exist
from bvfs.namespace.rules import snapshots
from bvfs.protocol.replica_state import final_seq, refuse_guest


def chain_of(rows: Rows, path: bytes) -> Chain:
    if not (chain := Chains(rows).of(path)):
        cause = f"{shown(path)} never existed, or was pruned"
        raise BvfsError(errno.ENOENT, cause, "Check the path")
    return chain


def kept_versions(rows: Rows, chain: Chain) -> list[version_log.Numbered] | None:
    """Newest first, without those that were pruned. None if it is not a file's chain."""
    if not rows.node(chain[-1].node).is_file:
        return None
    versions = reversed(version_log.dated(rows, version_log.of_chain(rows, chain)))
    return [each for each in versions if each.version.content is not None]


def events_below(rows: Rows, top: bytes, chain: Chain, head: int) -> Iterable[Event]:
    """Newest first. The folders of `chain` count as the top, wherever they lay."""
    changes = past.changes_newest_first(rows, head)
    return Events(rows, top, (entry.node for entry in chain)).of(changes)


def require_at(rows: Rows, path: bytes, moment: Moment | None) -> Node:
    """What a path held at a moment, or holds now."""
    if node := node_at(rows, path, moment.seq if moment else rows.head()):
        return node
    if moment:
        raise did_not_exist(path, moment)
    next_step = "For a deleted file, give --version or --at"
    raise BvfsError(errno.ENOENT, f"{shown(path)} does not exist", next_step)


def file_content(rows: Rows, path: bytes, node: Node) -> Content:
    if not node.is_file:
        what = "a folder" if node.is_folder else "not a regular file"
        raise BvfsError(errno.EISDIR, f"{shown(path)} is {what}", "Name a file")
    return rows.content(node)


def lasting(rows: Rows, seq: int) -> str:
    """A WHEN that goes on meaning this change, even one that a server has yet to number."""
    return f"@{seq if seq <= final_seq(rows) else moments.mark_of(rows, seq)}"


def take_snapshot(session: Session, name: str) -> Snapshot:
    """Name the present moment, with open files as they are."""
    refuse_guest(session.rows, "take snapshots")
    snapshots.check_name(name)
    session.settle(open_files=True)
    session.apply([TakeSnapshot(time.time_ns(), name)])
    return snapshots.require(session.rows, name)


def _activity_fields(rows: Rows, seq: int) -> dict[str, Any]:
    by = activities.at(rows, seq)
    return {"program": by.program, "activity": spelled(by.id)}


def maker_of(rows: Rows, seq: int, author: str) -> str:
    """Who made a change, and with which program if that is known."""
    return f"{shown(author)}  {shown(activities.at(rows, seq).program) or '-'}"


def version_fields(rows: Rows, numbered: version_log.Numbered) -> dict[str, Any]:
    number, version = numbered
    return {
        "version": number,
        "size": version.size,
        "time": format_time(version.time, exact=True),
        "author": version.author,
        "seq": version.seq,
        "branch": version.branch,
        **_activity_fields(rows, version.seq),
    }


def event_fields(rows: Rows, event: Event) -> dict[str, Any]:
    change, kind, path, old_path = event
    return {
        "seq": change.seq,
        "time": format_time(change.time, exact=True),
        "author": change.author,
        **_activity_fields(rows, change.seq),
        "change": kind,
        "path": path or b".",
        **({"old_path": old_path} if old_path != path else {}),
    }


def event_line(rows: Rows, event: Event) -> str:
    change, kind, path, old_path = event
    names = " -> ".join(shown(each or b".") for each in dict.fromkeys([old_path, path]))
    when = f"{format_time(change.time)}  {f'@{change.seq}':<8}"
    return f"{when} {maker_of(rows, change.seq, change.author)}  {kind:<10}  {names}"
