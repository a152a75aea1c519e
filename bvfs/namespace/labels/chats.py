"""A chat is one Markdown file, in which each message's fields stand in a comment above its text.

So the messages and the file cannot disagree, whatever saves, restores, merges or erases it.
"""

import errno
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.model import limits
from bvfs.model.errors import BvfsError
from bvfs.model.ids import new_id
from bvfs.model.labels import checked_app_data, checked_text, parse_json, require_plain
from bvfs.model.records import Node
from bvfs.model.text import as_text, shown
from bvfs.model.units import format_size, format_time
from bvfs.namespace import paths
from bvfs.namespace.file_types import CHATS

_OPENING = "<!-- message "
_HEAD = re.compile(rf"^{_OPENING}(\{{.*\}}) -->[ \t]*\r?\n(?:## .*\n[ \t]*\r?\n)?", re.MULTILINE)
_LIKE_A_HEAD = re.compile(rf"^(?=\\*{_OPENING})", re.MULTILINE)
_ESCAPE = re.compile(rf"^\\(?=\\*{_OPENING})", re.MULTILINE)
_WORD = r"\w[\w.@+-]{0,59}"


class Message(NamedTuple):
    id: str
    role: str
    author: str
    time: str
    data: Any  # JSON: tool calls, token counts, or whatever else a program keeps.
    text: str


def path_of(folder: bytes, chat: str) -> bytes:
    name = _word("a chat's id", chat).encode() + b".md"
    return paths.join(paths.join(folder, CHATS), name)


def every(rows: Rows, folder: bytes, seq: int) -> Iterator[tuple[str, Node]]:
    """The chats of a folder, each with its id."""
    holder = paths.find(rows, paths.join(folder, CHATS), seq)
    for name, node in paths.children(rows, holder.id, seq) if holder else ():
        chat = as_text(name).removesuffix(".md")
        if node.is_file and name.endswith(b".md") and re.fullmatch(_WORD, chat):
            yield chat, node


def compose(role: str, author: str, time: int, text: str, data: str | None) -> Message:
    if not checked_text("A message", text, limits.MESSAGE_BYTES).strip() and data is None:
        raise BvfsError(errno.EINVAL, "The message is empty", "Give its text")
    if "\0" in text:
        raise BvfsError(errno.EINVAL, "A message cannot hold a NUL", "Store binary data as a file")
    parsed = None if data is None else json.loads(checked_app_data(data))
    when = format_time(time, exact=True)
    return Message(str(UUID(bytes=new_id())), _word("a role", role), author, when, parsed, text)


def title(chat: str) -> bytes:
    """What a chat's file holds before its first message."""
    return f"# {chat}\n".encode()


def render(message: Message) -> bytes:
    """What to append to the file."""
    fields = message._asdict()
    text = _LIKE_A_HEAD.sub(r"\\", fields.pop("text"))
    comment = json.dumps(fields).replace(">", r"\u003e")  # Nothing in it may end the comment.
    return f"\n{_OPENING}{comment} -->\n## {message.role}\n\n{text}\n".encode()


def parse(file: bytes) -> list[Message]:
    """A head that an edit has spoiled counts as text of the message before it."""
    whole = file.decode(errors="replace") + "\n"
    heads = [(head, message) for head in _HEAD.finditer(whole) if (message := _fields(head[1]))]
    ends = [head.start() for head, _ in heads[1:]] + [len(whole)]
    messages = []
    for (head, message), end in zip(heads, ends, strict=False):
        text = whole[head.end() : end]
        if head[0].endswith("\r\n"):  # An editor has changed the line ends.
            text = text.replace("\r\n", "\n")
        text = text.removesuffix("\n").removesuffix("\n")
        messages.append(message._replace(text=_ESCAPE.sub("", text)))
    return messages


def require_chat(path: bytes, node: Node, more: int = 0) -> None:
    """Raise unless the node can be a chat, with so many more bytes."""
    if not node.is_file:
        raise BvfsError(errno.EINVAL, f"{shown(path)} is not a file", "Move it away")
    if node.size + more > limits.CHAT_BYTES:
        cause = f"A chat can hold {format_size(limits.CHAT_BYTES)}, and {shown(path)} is full"
        raise BvfsError(errno.EFBIG, cause, "Start another")


def _fields(comment: str) -> Message | None:
    with suppress(BvfsError):
        found = parse_json("A message", comment)
        texts = [found.get(name) for name in ("id", "role", "author", "time")]
        require_plain(found.get("data"))
        if all(isinstance(text, str) and text.isprintable() for text in texts):
            return Message._make((*texts, found.get("data"), ""))
    return None


def _word(what: str, typed: str) -> str:
    if not re.fullmatch(_WORD, typed):
        next_step = "Use up to 60 letters, digits, dots, dashes and underscores"
        raise BvfsError(errno.EINVAL, f"'{shown(typed[:80])}' cannot be {what}", next_step)
    return typed
