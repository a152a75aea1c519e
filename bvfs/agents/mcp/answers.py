"""What tools answer: valid Unicode, and never more than an agent has room for."""

import json
import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

from bvfs.model.limits import ANSWER_CHARACTERS, LINE_CHARACTERS

Answer = dict[str, Any]

_ESCAPE = re.compile(rb"\\x(5c|[89a-f][0-9a-f])")


def spelled(name: bytes) -> str:
    r"""A byte that is not UTF-8 becomes `\xff`. `unspelled` turns it back."""
    return name.replace(rb"\x", rb"\x5cx").decode(errors="backslashreplace")


def unspelled(text: str) -> bytes:
    return _ESCAPE.sub(lambda match: bytes([int(match[1], 16)]), text.encode())


def clipped(text: bytes | str) -> str:
    if isinstance(text, bytes):
        text = text[: 4 * LINE_CHARACTERS + 4].decode(errors="replace")
    return text if len(text) <= LINE_CHARACTERS else text[:LINE_CHARACTERS] + " [cut]"


def as_json(answer: object) -> str:
    return json.dumps(answer, default=spelled, ensure_ascii=False, separators=(",", ":"))


def page(name: str, items: Iterable[Any], skip: int = 0, room: int = ANSWER_CHARACTERS) -> Answer:
    """As many items as fit, under this name, and `next_skip` if there are more."""
    taken: list[Any] = []
    for item in islice(items, skip, None):
        if (room := room - len(as_json(item)) - 1) < 0 and taken:
            return {name: taken, "next_skip": skip + len(taken)}
        taken.append(item)
    return {name: taken}


def sample(name: str, items: list[Any]) -> Answer:
    """For a call that cannot be made again for more: the first items, and how many are left out."""
    taken = page(name, items, room=ANSWER_CHARACTERS // 3)[name]
    return {name: taken} | ({f"more_{name}": more} if (more := len(items) - len(taken)) else {})
