"""Taking a file or a tree back to a moment. It takes several plans, each made after the last."""

import time
from collections.abc import Callable

from bvfs.catalog.rows import Rows
from bvfs.model.operations import Operation
from bvfs.namespace import paths
from bvfs.namespace.groups import Stream
from bvfs.namespace.history import moments
from bvfs.namespace.history.chains import node_at
from bvfs.namespace.history.diff import Pair, Side
from bvfs.namespace.history.moments import Moment, did_not_exist
from bvfs.namespace.plans.restore import tree
from bvfs.namespace.plans.restore.databases import Databases
from bvfs.namespace.plans.restore.plan import Erased, RestorePlan, Spare
from bvfs.namespace.scratch import Scratch

Apply = Callable[[list[Operation]], object]


class _TreeRestore:
    def __init__(
        self, rows: Rows, path: bytes, seq: int, scratch: Scratch, stream: Stream, spare: Spare
    ) -> None:
        self.then = Side(node_at(rows, path, seq), seq)
        self.erased = Erased(rows, path, seq, scratch)
        self._rows, self._databases = rows, Databases(rows, seq, stream)
        whole = self._databases.sparing_whole(path, lambda p: spare(p) or self.erased.spare(p))
        self._wanted = rows, path, self.then, whole
        self.plan = self._plan()
        self.moves: list[Operation] = [*tree.moves_back(*self._wanted, time.time_ns())]

    def _plan(self) -> RestorePlan:
        path, now = self._wanted[1], time.time_ns()
        return self._databases.complete(tree.plan(*self._wanted, now), path, self.then.top, now)

    def apply(self, move: Apply, carry_out: Apply) -> None:
        plan = self.plan
        if self.moves:
            move(self.moves)
            with self._rows.steady():
                plan = self._plan()
        carry_out(plan.operations)


class MomentRestore:
    """Make it while the rows are steady. `plan` tells what `apply` will change.

    A path that was changed offline goes back by itself, to the seq that the time means there.
    """

    def __init__(
        self,
        rows: Rows,
        top: bytes,
        moment: Moment,
        scratch: Callable[[], Scratch],
        stream: Stream,
        spare_below: Callable[[bytes], Spare],
    ) -> None:
        seqs = moments.seqs_below(rows, top, moment)

        def going_back(path: bytes) -> _TreeRestore:
            spare = spare_below(path)

            def or_late(pair: Pair) -> bool:
                return bool(pair.path and paths.join(path, pair.path) in seqs) or spare(pair)

            return _TreeRestore(rows, path, seqs[path], scratch(), stream, or_late)

        self._rows, self._going_back = rows, going_back
        self._first, self._rest = going_back(top), list[bytes]()
        operations, changes = [*self._first.plan.operations], {**self._first.plan.changes}
        pruned = {*self._first.erased.passed_over}
        for path in list(seqs)[1:]:
            if node_at(rows, path, seqs[path]) or paths.find(rows, path):
                back, inside = going_back(path), paths.below(top, path) or b""
                operations += back.plan.operations
                changes |= {paths.join(inside, p): kind for p, kind in back.plan.changes.items()}
                pruned |= {*back.erased.passed_over}
                self._rest.append(path)
        if self._first.then.top is None and not operations:
            raise did_not_exist(top, moment)
        self.plan = RestorePlan(operations, changes)
        self.is_one_step = not (self._first.moves or self._rest)  # Then `plan` is all it applies.
        self.pruned = tuple(sorted(pruned))  # Files that it passes over, since their past is gone.

    def apply(self, move: Apply, carry_out: Apply, carry_out_late: Apply) -> None:
        """They take the renames of whole folders, the main plan, and those of offline work."""
        self._first.apply(move, carry_out)
        for path in self._rest:
            with self._rows.steady():
                back = self._going_back(path)
            back.apply(move, carry_out_late)
