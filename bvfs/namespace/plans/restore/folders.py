"""Putting folders back where a restore needs them."""

import errno
from collections.abc import Iterator

from bvfs.catalog.rows import Rows
from bvfs.model.errors import Refused
from bvfs.model.ids import ROOT, NodeId, new_id
from bvfs.model.operations import Link, Make, Operation, Rename
from bvfs.model.records import Node
from bvfs.namespace import paths
from bvfs.namespace.groups import GIT
from bvfs.namespace.history.chains import Chains
from bvfs.namespace.history.diff import Comparison, Pair, Side
from bvfs.namespace.plans.restore.plan import Spare


def moves_back(rows: Rows, path: bytes, then: Side, spare: Spare, time: int) -> Iterator[Rename]:
    """Renames that take whole folders back. A plan made after them has less to do.

    They lead only into folders that never moved, so no folder can end up inside itself.
    """
    comparison = Comparison(rows, then, Side(paths.find(rows, path), rows.head()))

    def has_strayed(folder: Node) -> bool:
        """Whether it now lies elsewhere in this tree, at a path that was free then."""
        now = paths.below(path, paths.path_of(rows, folder.id))
        if not now or GIT in paths.parts(now) or spare(Pair(now, None, folder)):
            return False
        return paths.find(rows, paths.join(path, now), then.seq) is None

    stack = [comparison.top]
    while stack:
        above = stack.pop()
        if not (above.old and above.new and above.old.id == above.new.id):
            continue
        for pair in comparison.children(above):
            name = paths.split(pair.path)[1]
            if name == GIT or spare(pair):
                continue
            stack.append(pair)
            if pair.old and pair.old.is_folder and not pair.new and has_strayed(pair.old):
                (entry,) = rows.entries_of(pair.old.id)
                yield Rename(time, entry.node, entry.parent, entry.name, above.new.id, name)


def parents(rows: Rows, path: bytes, time: int) -> tuple[list[Operation], NodeId]:
    """What brings back the missing folders above a path, and the folder that then holds it."""
    operations: list[Operation] = []
    folder, model, walked = ROOT, rows.node(ROOT), b"/"
    for name in paths.parts(path)[:-1]:
        walked = paths.join(walked, name)
        if entry := rows.entry(folder, name):
            folder, model = entry.node, rows.node(entry.node)
            if not model.is_folder:
                raise Refused(errno.ENOTDIR, walked, "Restore to another place, with --to")
            continue
        earlier = (rows.node(entry.node) for entry in reversed(Chains(rows).of(walked)))
        model = next((node for node in earlier if node.is_folder), model)
        if model.links or any(operation.node == model.id for operation in operations):
            operations.append(Make(time, new_id(), folder, name, model.mode, model.uid, model.gid))
        else:
            operations.append(Link(time, model.id, folder, name))
        folder = operations[-1].node
    return operations, folder
