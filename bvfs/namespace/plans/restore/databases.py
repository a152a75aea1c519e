"""Keeping a database and its companions together in a restore."""

from bvfs.catalog.rows import Rows
from bvfs.model.operations import Link, Make
from bvfs.model.records import Node
from bvfs.namespace import groups, paths
from bvfs.namespace.history.diff import Pair, Side
from bvfs.namespace.plans.restore import tree
from bvfs.namespace.plans.restore.plan import RestorePlan, Spare, sparing


class Databases:
    """The groups between the moment `seq` and the present."""

    def __init__(self, rows: Rows, seq: int, stream: groups.Stream | None = None) -> None:
        self._rows, self._seq, self._stream = rows, seq, stream

    def complete(
        self, plan: RestorePlan, path: bytes, then: Node | None, time: int, *, copy: bool = False
    ) -> RestorePlan:
        """Add to the plan for one file what takes the rest of its group to the same moment."""
        fellows = self._fellows(path, then)
        # If the plan brings back the folder, its last new name is the file's own.
        named = [op.parent for op in plan.operations if isinstance(op, Link | Make)]
        into = named[-1] if fellows and named else None
        plans = {
            fellow: tree.plan(self._rows, fellow, side, sparing(), time, copy=copy, into=into)
            for fellow, side in fellows.items()
        }
        return joined(plan, plans)

    def _fellows(self, path: bytes, then: Node | None) -> dict[bytes, Side]:
        """What the other paths of a file's group held, if either moment has a file there.

        `then` is the file as it was, which may have been under another name.
        """
        rows, now = self._rows, paths.find(self._rows, path)
        if not any(node and node.is_file for node in (then, now)):
            return {}
        database = groups.database_name(path) or path
        was = self._path_then(path, then)
        if was[len(groups.database_name(was) or was) :] != path[len(database) :]:
            return {}  # It was another part of a group then.
        earlier = groups.members(groups.database_name(was) or was)
        pairs = [
            Pair(member, paths.find_known(rows, old, self._seq), paths.find(rows, member))
            for member, old in zip(groups.members(database), earlier, strict=True)
        ]
        others = {
            member: Side(old, self._seq)
            for member, old, new in pairs
            if member != path and (old or new) and all(n.is_file for n in (old, new) if n)
        }
        sides = (groups.counts_as_database(rows, node, self._stream) for node in pairs[0][1:])
        return others if others and any(sides) else {}

    def sparing_whole(self, top: bytes, spare: Spare) -> Spare:
        """If one file of a group is left as it is, all are."""

        def spare_whole(pair: Pair) -> bool:
            if spare(pair):
                return True
            shaped = any(node and groups.may_be_database(node) for node in pair[1:])
            if not (shaped or groups.database_name(pair.path)):
                return False
            fellows = self._fellows(paths.join(top, pair.path), pair.old)
            return any(
                spare(Pair(paths.below(top, path) or b"", then.top, paths.find(self._rows, path)))
                for path, then in fellows.items()
            )

        return spare_whole

    def _path_then(self, path: bytes, then: Node | None) -> bytes:
        held = paths.find_known(self._rows, path, self._seq)
        if then is None or (held and held.id == then.id):
            return path
        return paths.path_of(self._rows, then.id, self._seq) or path


def joined(plan: RestorePlan, fellows: dict[bytes, RestorePlan]) -> RestorePlan:
    """One plan for a file and its fellows, whose changes go by the relative path `../NAME`."""
    operations, changes = list(plan.operations), dict(plan.changes)
    for path, other in fellows.items():
        operations += other.operations
        changes |= {b"../" + paths.split(path)[1]: kind for kind in other.changes.values()}
    return RestorePlan(operations, changes)
