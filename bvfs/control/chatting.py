"""Adding a message to a chat, beside other commands that do the same."""

import errno
import time
from stat import S_IFDIR, S_IFREG

from bvfs.control.saving import new_state
from bvfs.control.session import Session
from bvfs.control.watchers import Watchers
from bvfs.model.errors import BvfsError
from bvfs.namespace import chats, paths
from bvfs.namespace.chats import Message
from bvfs.namespace.copy import Copy


def append(session: Session, folder: bytes, chat: str, message: Message) -> None:
    """The message is durable on return."""
    path, data = chats.path_of(folder, chat), chats.render(message)
    session.holder()
    while (node := paths.find(session.rows, path, seq := session.settle())) is None:
        try:
            return _start(session, seq, path, chats.title(chat) + data)
        except BvfsError as error:
            if error.errno != errno.EEXIST:  # Another command got there first.
                raise
    chats.require_chat(path, node, len(data))
    session.call("append", path, data)
    if point := session.call("mount_point"):
        Watchers([node.id]).tell(session.rows, point)


def _start(session: Session, seq: int, path: bytes, data: bytes) -> None:
    rows, now = session.rows, time.time_ns()
    copy = Copy(rows, seq, path, now)
    parents = copy.make_parents(new_state(rows, path, S_IFDIR | 0o777, now))
    state = new_state(rows, path, S_IFREG | 0o666, now)._replace(content=session.store([(0, data)]))
    session.apply([*parents, *copy.add(b"", None, state)])
