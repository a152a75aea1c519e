"""Merging a fork, through a session."""

import time
from functools import partial

from bvfs.content.reader import same_bytes
from bvfs.control.session import Session
from bvfs.model.progress import SILENT, Progress
from bvfs.namespace.plans.merge.plan import Merge
from bvfs.namespace.plans.merge.values import ContentAccess


def plan_merge(session: Session, seq: int, fork: bytes, everything: bool) -> Merge:
    content = ContentAccess(session.reader.stream, partial(same_bytes, session.reader))
    return Merge(session.rows, seq, fork, content, session.skip_below, everything=everything)


def apply_merge(session: Session, merge: Merge, progress: Progress = SILENT) -> int:
    operations = merge.operations(time.time_ns(), lambda text: session.store([(0, text)]))
    return session.carry_out(operations, progress)
