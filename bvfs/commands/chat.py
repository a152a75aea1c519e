"""Adding a message to a chat, beside other commands that do the same."""

import errno

from bvfs.commands.user import this_creator
from bvfs.control.session import Session
from bvfs.control.watchers import Watchers
from bvfs.model.errors import BvfsError
from bvfs.namespace import paths
from bvfs.namespace.labels import chats
from bvfs.namespace.labels.chats import Message
from bvfs.namespace.plans.saving import Saving


def append_message(session: Session, folder: bytes, chat: str, message: Message) -> None:
    """The message is durable on return."""
    path, data = chats.path_of(folder, chat), chats.render(message)
    session.holder()
    while (node := paths.find(session.rows, path, seq := session.settle())) is None:
        try:
            saving = Saving(session.rows, seq, path, this_creator())
            session.apply(saving.plan(session.store([(0, chats.title(chat) + data)])))
            return
        except BvfsError as error:
            if error.errno != errno.EEXIST:  # Another command got there first.
                raise
    chats.require_chat(path, node, len(data))
    session.holder().append(path, data)
    if point := session.holder().mount_point():
        Watchers([node.id]).tell(session.rows, point)
