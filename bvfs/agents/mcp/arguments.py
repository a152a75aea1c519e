"""Arguments that several tools take, with what an agent is told of each."""

import errno
from typing import Annotated

from pydantic import Field

from bvfs.model.errors import BvfsError
from bvfs.model.limits import TARGET_BYTES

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


def refuse_both(version: int | None, at: str | None) -> None:
    if version is not None and at is not None:
        raise BvfsError(errno.EINVAL, "Both `version` and `at` are given", "Give just one")
