"""A path's versions, numbered along its chain."""

import errno
from bisect import bisect_left
from operator import attrgetter
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.errors import Gone, PlainError
from bvfs.model.ids import NodeId
from bvfs.model.records import EMPTY, Version
from bvfs.model.text import shown
from bvfs.namespace.history.chains import Chain, Chains, pin_of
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
    """Oldest first. A pruned version has no content, and once it is forgotten, only its number."""
    kept, after = _pinned(rows, chain)
    number = latest(kept)
    for version in _saves(rows, chain, after):
        previous = version.node, version.number - 1
        if version.supersedes and kept and kept[-1].version[:2] == previous:
            number = kept.pop().number - 1
        if not (kept and kept[-1].number == number and _repeats(kept[-1].version, version)):
            kept.append(Numbered(number := number + 1, version))
    return kept


def latest(history: list[Numbered]) -> int:
    return history[-1].number if history else 0


def _pinned(rows: Rows, chain: Chain) -> tuple[list[Numbered], int]:
    """The versions of the chain's pin, and the seq at which it was made."""
    if not (pin := pin_of(rows, chain)):
        return [], 0
    kept, end = [], max(entry.until for entry in chain)
    for number, node, own_number, saved in pin.numbers:
        if saved >= end:
            break
        version = Version(node, own_number, saved, 0, "", None, False, 0, None, None)
        if rows.find_node(node, pin.seq):  # A device may since have made a forgotten one again.
            version = rows.version(node, own_number) if own_number else _unwritten(node)
        kept.append(
            Numbered(number, version if version.seq == saved else _at(rows, saved, version))
        )
    return kept, pin.seq


def numbered(rows: Rows, path: bytes, number: int) -> Version:
    history = of_path(rows, path)
    if not history:
        cause = f"{shown(path)} has no versions: no file ever had this name"
        raise PlainError(errno.ENOENT, cause, hint="For a folder, give a moment with --at")
    if not 1 <= number <= latest(history):
        cause = f"{shown(path)} has no version {number}: its latest is version {latest(history)}"
        raise PlainError(errno.ENOENT, cause, hint="List them with `bvfs log`")
    found = next(each for each in history if each.number >= number)
    if found.number != number:
        raise Gone(
            f"Version {number} of {shown(path)} was pruned",
            "Pick another",
            hint="Pick another from `bvfs log`",
        )
    return found.version


def _saves(rows: Rows, chain: Chain, after: int) -> list[Version]:
    """Each node's versions up to the end of its entry, each once, unless it returns with one.

    It leaves out those that the log had at the seq `after`.
    """
    last = {entry.node: entry for entry in chain}
    versions = {node: rows.versions(node) for node in last if rows.node(node).is_file}
    taken: dict[NodeId, int] = {}
    saves: list[Version] = []
    for entry in chain:
        if (own := versions.get(entry.node)) is None:
            continue
        start, end = taken.get(entry.node, 0), bisect_left(own, entry.until, key=_seq)
        known = len(saves)
        if start and start == bisect_left(own, entry.since, key=_seq):
            saves.append(_at(rows, entry.since, own[start - 1]))
        elif not end and entry is last[entry.node]:
            saves.append(_at(rows, entry.since, _unwritten(entry.node)))
        saves += own[start:end]
        if entry.since <= after:
            saves[known:] = [version for version in saves[known:] if version.seq > after]
        taken[entry.node] = max(start, end)
    return saves


def _unwritten(node: NodeId) -> Version:
    return Version(node, 0, 0, 0, "", None, False, 0, EMPTY, None)


def _at(rows: Rows, seq: int, version: Version) -> Version:
    """A version, dated by the change that brought it under a name."""
    _, time, author, *_ = rows.change(seq)
    return version._replace(seq=seq, time=time, author=author, supersedes=False)


def _repeats(earlier: Version, later: Version) -> bool:
    # Manifests are not compared: pruning erases them, and must not change the numbers.
    return (
        (earlier.node, earlier.number) == (later.node, later.number)
        or earlier.size == later.size == 0
        or (later.digest is not None and earlier.digest == later.digest)
    )
