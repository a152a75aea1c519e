"""What conflicts have left for the user to settle."""

from collections.abc import Iterator

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import provisional
from bvfs.model.ids import NodeId
from bvfs.namespace import git, groups, paths


def unsettled(rows: Rows, top: NodeId) -> Iterator[bytes]:
    """The paths of the conflict copies, without their logs, and of the refs that lost."""
    for folder, name in provisional.conflicts(rows):
        database = groups.database_name(name)
        if top in paths.ancestry(rows, folder) and not (database and rows.entry(folder, database)):
            yield paths.join(paths.path_of(rows, folder) or b"", name)
    yield from dict.fromkeys(_lost_refs(rows, top))


def _lost_refs(rows: Rows, top: NodeId) -> Iterator[bytes]:
    """A packed ref has no file, but git keeps its log until it is deleted."""
    for folder in provisional.lost_refs(rows):
        path = b"/refs/".join((paths.path_of(rows, folder) or b"").rsplit(b"/logs/refs/", 1))
        if git.part_of(path) is git.GitPart.REF and top in paths.ancestry(rows, folder):
            found = paths.walk(rows, rows.node(folder))
            yield from (paths.join(path, ref) for ref, node in found if ref and node.is_file)
