"""What tools take and what they answer.

An argument carries what an agent is told of it. An answer is valid Unicode, and never more than an
agent has room for.
"""

import errno
import json
import re
from collections.abc import Iterable
from itertools import islice
from typing import Annotated, Any

from pydantic import Field

from bvfs.model.errors import BvfsError
from bvfs.model.limits import ANSWER_CHARACTERS, LINE_CHARACTERS, TARGET_BYTES

Path = Annotated[
    str,
    Field(
        min_length=1,
        max_length=TARGET_BYTES,
        description="Relative to the served folder, which is `.`",
    ),
]
When = Annotated[
    str | None,
    Field(
        max_length=TARGET_BYTES,
        description="A past moment: a snapshot's name, `@SEQ`, an ISO date or time, "
        "`yesterday 14:00`, or an age such as `10m`",
    ),
]
Number = Annotated[int | None, Field(ge=1, description="A file's version number, from `log`")]
Skip = Annotated[
    int, Field(ge=0, le=2**31, description="How many to pass over: give an answer's `next_skip`")
]
Everything = Annotated[
    bool, Field(description="Include `.git` and scratch, such as `node_modules` and `.venv`")
]
Encoding = Annotated[
    str | None,
    Field(max_length=40, description="That of a file that is `not_utf8`, such as `cp1252`"),
]
DryRun = Annotated[bool, Field(description="Only say what would change")]
Answer = dict[str, Any]

_ESCAPE = re.compile(rb"\\x(5c|[89a-f][0-9a-f])")


def refuse_both(version: int | None, at: str | None) -> None:
    if version is not None and at is not None:
        raise BvfsError(errno.EINVAL, "Both `version` and `at` are given", "Give just one")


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
