"""Taking a path back to a seq, through a session."""

import time

from bvfs.control.session import Session
from bvfs.model.progress import SILENT, Progress
from bvfs.namespace.chains import node_at
from bvfs.namespace.diff import Side
from bvfs.namespace.restore import folders, tree
from bvfs.namespace.restore.erased import Erased
from bvfs.namespace.restore.plan import Spare
from bvfs.namespace.scratch import Scratch


class GoingBack:
    """Make it while the session's rows are steady. `plan` tells what `apply` will change."""

    def __init__(self, session: Session, path: bytes, seq: int, spare: Spare) -> None:
        self._session = session
        self.then = Side(node_at(session.rows, path, seq), seq)
        self.erased = Erased(
            session.rows, path, seq, Scratch(session.rows, session.settings.scratch)
        )
        self._wanted = session.rows, path, self.then, lambda p: spare(p) or self.erased.spare(p)
        self.plan = tree.plan(*self._wanted, time.time_ns())
        self._moves = list(folders.moves_back(*self._wanted, time.time_ns()))

    def apply(self, progress: Progress = SILENT) -> None:
        session, plan = self._session, self.plan
        if self._moves:
            session.apply(self._moves)
            with session.rows.steady():
                plan = tree.plan(*self._wanted, time.time_ns())
        session.carry_out(plan.operations, progress)
