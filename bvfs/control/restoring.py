"""Carrying out a restore through a session."""

import os
import time

from bvfs.control.session import Session
from bvfs.model.progress import SILENT, Progress
from bvfs.namespace.chains import node_at
from bvfs.namespace.diff import Side
from bvfs.namespace.restore import Restore, Spare


class GoingBack:
    """Makes a path as it was at a seq. `plan` tells what that will change."""

    def __init__(self, session: Session, path: bytes, seq: int, spare: Spare) -> None:
        self._session, self._path, self._spare = session, path, spare
        self.then = Side(node_at(session.rows, path, seq), seq)
        restore = Restore(session.rows, path, self.then, spare)
        self.plan = restore.plan(time.time_ns(), os.getpid())
        self._moves = restore.moves(time.time_ns())

    def apply(self, progress: Progress = SILENT) -> None:
        session, plan = self._session, self.plan
        if self._moves:
            session.apply(self._moves)
            with session.rows.steady():
                restore = Restore(session.rows, self._path, self.then, self._spare)
                plan = restore.plan(time.time_ns(), os.getpid())
        session.carry_out(plan.operations, progress)
