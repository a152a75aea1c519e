"""Plans that move and remove files and trees."""

from errno import EISDIR, ENOTDIR, ENOTEMPTY

from bvfs.catalog.rows import Rows
from bvfs.model.errors import Refused
from bvfs.model.operations import Operation, Rename, Unlink
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import refuse_onto_itself


def plan_move(rows: Rows, seq: int, source: bytes, target: bytes, time: int) -> Rename:
    """Raises what the rename itself would, but with whole paths, and so also for a dry run."""
    node, other = paths.require(rows, source, seq), paths.find(rows, target, seq)
    places = *paths.place(rows, source), *paths.place(rows, target)
    paths.check_name(places[-1])
    refuse_onto_itself(source, node, target, other)
    if other is not None and other.is_folder != node.is_folder:
        raise Refused(EISDIR if other.is_folder else ENOTDIR, target, "Move or remove it first")
    if other is not None and rows.listing(other.id, limit=1, seq=seq):
        raise Refused(ENOTEMPTY, target, "Move or remove it first")
    return Rename(time, node.id, *places, other.id if other else None)


def plan_removal(rows: Rows, seq: int, path: bytes, time: int, process: int) -> list[Operation]:
    """Remove a path and all below it, contents before their folders."""
    top, top_place = paths.require(rows, path, seq), paths.place(rows, path)
    folders = {}
    operations: list[Operation] = []
    for below, node in paths.walk(rows, top, seq):
        folder, _, name = below.rpartition(b"/")
        if node.is_folder:
            folders[below] = node.id
        place = (folders[folder], name) if below else top_place
        operations.append(Unlink(time, node.id, *place, process))
    return operations[::-1]
