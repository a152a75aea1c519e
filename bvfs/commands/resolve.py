"""Settling a conflict copy through a session, which knows whose side is whose."""

import errno
from functools import partial

from bvfs.content.reader import same_bytes
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Operation, Save
from bvfs.model.text import shown
from bvfs.namespace.plans.merge.values import ContentAccess
from bvfs.namespace.plans.resolution import Dispute, Rival
from bvfs.protocol import replica_state


def dispute_at(session: Session, path: bytes) -> Dispute:
    content = ContentAccess(session.reader.stream, partial(same_bytes, session.reader))
    return Dispute(session.rows, path, content)


def with_text(session: Session, plan: list[Operation], text: bytes) -> list[Operation]:
    """Store merged lines, and put them into the plan's save."""
    content = session.store([(0, text)])
    return [op._replace(content=content) if isinstance(op, Save) else op for op in plan]


def own_sides(session: Session, dispute: Dispute) -> list[Rival]:
    """What this device made; failing that, what its user made."""
    device = bytes.fromhex(session.settings.device)
    user = replica_state.load(session.rows).user if session.settings.is_replica else None
    return (
        # A device that lost may have edited the file as well since.
        [side for side in dispute.copies if device in side.devices]
        or [side for side in dispute.sides if device in side.devices]
        or [side for side in dispute.sides if side.author == user]
    )


def chosen(session: Session, dispute: Dispute, word: str) -> Rival:
    """Raises unless the word fits exactly one side."""
    own = own_sides(session, dispute)
    fitting = {
        "mine": own,
        "theirs": [side for side in dispute.sides if side not in own],
        "file": [dispute.file] if dispute.file else [],
        "copy": dispute.copies,
    }[word]
    if len(fitting) != 1:
        cause = f"--keep {word} fits {len(fitting) or 'none'} of the sides of {shown(dispute.path)}"
        next_step = "Give one copy's path, with --keep file or --keep copy"
        raise BvfsError(errno.EINVAL, cause, next_step)
    return fitting[0]
