"""A path's versions, numbered along its chain."""

import errno
from bisect import bisect_left
from operator import attrgetter
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.records import EMPTY, Entry, Version
from bvfs.model.text import shown
from bvfs.namespace.history.chains import Chain, Chains
from bvfs.namespace.history.change_times import Timeline

_seq = attrgetter("seq")


class Numbered(NamedTuple):
    number: int  # In the path's history. `version.number` counts within one node.
    version: Version


def of_path(rows: Rows, path: bytes) -> list[Numbered]:
    return dated(rows, of_chain(rows, Chains(rows).of(path)))


def dated(rows: Rows, history: list[Numbered]) -> list[Numbered]:
    """With the times to show."""
    timeline = Timeline(rows)
    return [Numbered(number, timeline.dated(version)) for number, version in history]


def of_chain(rows: Rows, chain: Chain) -> list[Numbered]:
    """Oldest first. A pruned version keeps its place, with no content."""
    kept: list[Version] = []
    for version in _saves(rows, chain):
        previous = version.node, version.number - 1
        if version.supersedes and kept and (kept[-1].node, kept[-1].number) == previous:
            kept.pop()
        if not kept or not _repeats(kept[-1], version):
            kept.append(version)
    return [Numbered(number, version) for number, version in enumerate(kept, 1)]


def numbered(rows: Rows, path: bytes, number: int) -> Version:
    history = of_path(rows, path)
    if not history:
        cause = f"{shown(path)} has no versions: no file ever had this name"
        raise BvfsError(errno.ENOENT, cause, "For a folder, give a moment with --at")
    if not 1 <= number <= len(history):
        cause = f"{shown(path)} has no version {number}: its latest is version {len(history)}"
        raise BvfsError(errno.ENOENT, cause, "List them with `bvfs log`")
    return history[number - 1].version


def _saves(rows: Rows, chain: Chain) -> list[Version]:
    """Each node's versions up to the end of its entry, each once, unless it returns with one."""
    last = {entry.node: entry for entry in chain}
    versions = {node: rows.versions(node) for node in last if rows.node(node).is_file}
    taken: dict[NodeId, int] = {}
    saves = []
    for entry in chain:
        if (own := versions.get(entry.node)) is None:
            continue
        start, end = taken.get(entry.node, 0), bisect_left(own, entry.until, key=_seq)
        if start and start == bisect_left(own, entry.since, key=_seq):
            saves.append(_arriving(rows, entry, own[start - 1]))
        elif not end and entry is last[entry.node]:
            unwritten = Version(entry.node, 0, 0, 0, "", None, False, 0, EMPTY, None)
            saves.append(_arriving(rows, entry, unwritten))
        saves += own[start:end]
        taken[entry.node] = max(start, end)
    return saves


def _arriving(rows: Rows, entry: Entry, version: Version) -> Version:
    """A version, dated by the change that brought it under a name."""
    seq, time, author, *_ = rows.change(entry.since)
    return version._replace(seq=seq, time=time, author=author, supersedes=False)


def _repeats(earlier: Version, later: Version) -> bool:
    # Manifests are not compared: pruning erases them, and must not change the numbers.
    return (
        (earlier.node, earlier.number) == (later.node, later.number)
        or earlier.size == later.size == 0
        or (later.digest is not None and earlier.digest == later.digest)
    )
