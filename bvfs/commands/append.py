"""Adding to the end of a file, beside other commands that do the same."""

import errno

from bvfs.commands.user import this_creator
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.plans.saving import Saving


def append_to(session: Session, path: bytes, data: bytes, heading: bytes = b"") -> None:
    """The bytes are one durable version on return. A file that is new starts with `heading`."""
    session.holder()
    while (node := paths.find(session.rows, path, seq := session.settle())) is None:
        try:
            saving = Saving(session.rows, seq, path, this_creator())
            session.apply(saving.plan(session.store([(0, heading + data)])))
            return
        except BvfsError as error:
            if error.errno not in (errno.EEXIST, errno.ESTALE):  # Another command got there first.
                raise
    if not node.is_file:
        raise BvfsError(errno.EINVAL, f"{shown(path)} is not a file", "Move it away")
    if data:
        session.holder().append(path, data)
