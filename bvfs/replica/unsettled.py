"""What conflicts have left for the user to settle."""

from collections.abc import Iterator

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import forks, provisional
from bvfs.model.ids import NodeId
from bvfs.namespace import git, groups, paths


def unsettled(rows: Rows, top: NodeId) -> Iterator[bytes]:
    """The paths of the conflict copies, without their logs, and of the refs that lost.

    Those that a fork has only copied count in its origin.
    """
    points = {fork.node: fork.point for fork in forks.existing(rows)}
    for folder, name in provisional.conflicts(rows):
        database = groups.database_name(name)
        if top in paths.ancestry(rows, folder) and not (database and rows.entry(folder, database)):
            entry = rows.entry(folder, name)
            if entry and entry.since > _forked_at(rows, folder, points):
                yield paths.join(paths.path_of(rows, folder) or b"", name)
    yield from dict.fromkeys(_lost_refs(rows, top, points))


def _forked_at(rows: Rows, folder: NodeId, points: dict[NodeId, int]) -> int:
    """The seq at which the fork that holds it was made, or 0."""
    return max(points.get(each, 0) for each in paths.ancestry(rows, folder))


def _lost_refs(rows: Rows, top: NodeId, points: dict[NodeId, int]) -> Iterator[bytes]:
    """A packed ref has no file, but git keeps its log until it is deleted."""
    for folder in provisional.lost_refs(rows):
        path = b"/refs/".join((paths.path_of(rows, folder) or b"").rsplit(b"/logs/refs/", 1))
        if git.part_of(path) is git.GitPart.REF and top in paths.ancestry(rows, folder):
            point = _forked_at(rows, folder, points)
            then = rows.find_node(folder, point)
            copied = {ref for ref, _ in paths.walk(rows, then, point)} if then else {b""}
            for ref, node in paths.walk(rows, rows.node(folder)):
                if node.is_file and ref not in copied:
                    yield paths.join(path, ref)
