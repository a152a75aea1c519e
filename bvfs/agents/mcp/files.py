"""Tools on files. An agent reads their docstrings."""

import errno
import os
import time
from codecs import iterdecode
from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from bvfs.agents.mcp import edits
from bvfs.agents.mcp.excerpts import excerpt
from bvfs.agents.mcp.shapes import (
    Answer,
    Encoding,
    Everything,
    Number,
    Path,
    Skip,
    When,
    page,
    refuse_both,
    unspelled,
)
from bvfs.agents.mcp.workspace import Visit, Workspace
from bvfs.catalog.rows import require_content
from bvfs.commands.log import file_content, require_at
from bvfs.commands.user import this_creator
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.limits import EDITED_BYTES
from bvfs.model.records import Content, Node
from bvfs.model.text import shown
from bvfs.model.units import LARGEST, format_size
from bvfs.namespace import file_types, paths
from bvfs.namespace.history import moments
from bvfs.namespace.plans.copy import refuse_onto_itself
from bvfs.namespace.plans.moves import plan_move, plan_removal
from bvfs.namespace.plans.saving import Saving, plan_folders
from bvfs.search.file_tree import key_of

_HASH = Field(description="The file's `hash`, from the last `read`, `write` or `edit`")


def list_folder(
    workspace: Workspace,
    path: Path = ".",
    recursive: bool = False,
    at: When = None,
    everything: Everything = False,
    skip: Skip = 0,
) -> Answer:
    """List a folder, hidden names included, as it is or as it was `at` a moment.

    A `recursive` list names `.git` and scratch folders, but marks them `passed_over` and does not
    go into them.
    """
    with workspace.visit() as visit:
        rows, moment = visit.session.rows, visit.moment(at)
        seq = moment.seq if moment else visit.seq
        top = visit.fence.resolve(unspelled(path), seq)
        visit.fence.check_moment(top, seq)
        if not (node := require_at(rows, top, moment)).is_folder:
            return {"entries": [_entry(visit.fence.relative(top), node)]}
        hides, is_noise = visit.fence.hidden_below(top), visit.session.skip_below(top, everything)

        def entries() -> Iterator[Answer]:
            stack = [(b"", paths.children(rows, node.id, seq))]
            while stack:
                folder, rest = stack[-1]
                if (found := next(rest, None)) is None:
                    stack.pop()
                elif not hides(name := paths.join(folder, found[0]), each := found[1], seq):
                    entry = _entry(visit.fence.relative(paths.join(top, name)), each)
                    if recursive and each.is_folder:
                        if is_noise(name, each, seq):
                            entry["passed_over"] = True
                        else:
                            stack.append((name, paths.children(rows, each.id, seq)))
                    yield entry

        return page("entries", entries(), skip)


def _entry(path: bytes, node: Node) -> Answer:
    size = {"size": node.size} if node.is_file else {}
    return (
        {"path": path, "type": file_types.type_of(path, node)}
        | size
        | ({"target": node.target} if node.target else {})
    )


def read(
    workspace: Workspace,
    path: Path,
    line: Annotated[int, Field(ge=1, le=2**31, description="The first line to give")] = 1,
    lines: Annotated[int | None, Field(ge=1, le=2**31, description="How many at most")] = None,
    offset: Annotated[int, Field(ge=0, le=LARGEST, description="The byte at line 1")] = 0,
    at: When = None,
    version: Number = None,
    encoding: Encoding = None,
) -> Answer:
    """Read a file's text, and get the `hash` that `write` and `edit` need.

    If the answer has `next_offset`, there is more: call again with that as `offset`, and no
    `line`. With `at` or `version` it reads the past, also of a file that is deleted. With
    `converted_from`, the text was drawn from a PDF, an office file or UTF-16. With `not_utf8`, some
    characters could not be read: call again with an `encoding`.
    """
    refuse_both(version, at)
    with workspace.visit() as visit:
        rows, fence, moment = visit.session.rows, visit.fence, visit.moment(at)
        seq = moment.seq if moment else visit.seq
        file = fence.resolve(unspelled(path), seq)
        if version is not None:
            content = require_content(fence.version(file, version))
        else:
            moment = moment and moments.moment_of(rows, file, moment)
            fence.check_moment(file, moment.seq if moment else seq)
            content = file_content(rows, file, require_at(rows, file, moment))
        part = excerpt(
            visit.session.reader,
            content,
            offset,
            line,
            lines,
            edits.checked(encoding or "utf-8"),
        )
        return {"hash": _hash(content), "size": content.size, **part}


def write(
    workspace: Workspace, path: Path, content: str, hash: Annotated[str | None, _HASH] = None
) -> Answer:
    """Make a text file, with any missing folders, or replace all of one.

    Replacing needs the file's `hash`, and is refused if the file has changed since. Leave `hash`
    out for a new file. It saves UTF-8. What is replaced stays in the file's `log`.
    """
    with workspace.visit(changing=True) as visit:
        file = visit.fence.resolve(unspelled(path))
        saving = Saving(visit.session.rows, visit.seq, file, this_creator())
        if saving.old is not None or hash:
            _refuse_unread(visit, _unchanged(visit, file, saving.old, hash), content)
        return _save(visit, saving, content.encode())


def edit(
    workspace: Workspace,
    path: Path,
    old: Annotated[str, Field(min_length=1, description="The exact text to replace")],
    new: Annotated[str, Field(description="What takes its place")],
    hash: Annotated[str, _HASH],
    replace_all: bool = False,
    encoding: Encoding = None,
) -> Answer:
    """Replace a piece of text in a file, and get the file's new `hash`.

    `old` must occur exactly once, unless `replace_all` is set. It is refused if the file has
    changed since `hash` was given out. The file keeps its encoding, and each line its end. What is
    replaced stays in the file's `log`.
    """
    with workspace.visit(changing=True) as visit:
        file = visit.fence.resolve(unspelled(path))
        saving = Saving(visit.session.rows, visit.seq, file, this_creator())
        content = _unchanged(visit, file, saving.old, hash)
        _check_size(content.size)
        data = b"".join(visit.session.reader.stream(content))
        change = edits.Edit(edits.opened(data, encoding), old, new)
        if not (count := change.count):
            cause = f"`old` does not occur in {shown(file)}"
            raise BvfsError(errno.EINVAL, cause, "Copy it exactly as `read` gives it")
        if count > 1 and not replace_all:
            cause = f"`old` occurs {count} times in {shown(file)}"
            raise BvfsError(errno.EINVAL, cause, "Add the lines around it, or set `replace_all`")
        _check_size(len(data) + change.growth)
        return _save(visit, saving, change.result()) | {"replaced": count}


def _hash(content: Content) -> str:
    return key_of(content).hex()


def _unchanged(visit: Visit, file: bytes, node: Node | None, hash: str | None) -> Content:
    if node is None:
        raise Refused(errno.ENOENT, file, "To make it, call `write` with no `hash`")
    content = file_content(visit.session.rows, file, node)
    if not hash:
        cause = f"{shown(file)} already exists"
        raise BvfsError(errno.EEXIST, cause, "To replace it, `read` it and give its `hash`")
    if hash != _hash(content):
        cause = f"The hash is stale: {shown(file)} has changed since it was read"
        raise BvfsError(errno.ESTALE, cause, "`read` it again")
    return content


def _refuse_unread(visit: Visit, old: Content, text: str) -> None:
    """Text that `read` gave for bytes that are not UTF-8 must not take their place."""
    if "\ufffd" in text:
        try:
            for _ in iterdecode(map(bytes, visit.session.reader.stream(old)), "utf-8"):
                pass
        except UnicodeDecodeError:
            cause = "The file is not UTF-8, and `content` has U+FFFD for what could not be read"
            raise BvfsError(errno.EILSEQ, cause, "`read` and `edit` it with `encoding`") from None


def _check_size(size: int) -> None:
    if size > EDITED_BYTES:
        cause = f"A file of more than {format_size(EDITED_BYTES)} cannot be written or edited"
        raise BvfsError(errno.EFBIG, cause, "Use several smaller files")


def _save(visit: Visit, saving: Saving, data: bytes) -> Answer:
    _check_size(len(data))
    content = visit.session.store([(0, data)])
    seq = visit.session.carry_out(saving.plan(content))
    # An editor that saves by renaming leaves the old node's version as the plan expects it.
    if saving.old is not None and not visit.session.rows.node(saving.old.id).links:
        raise BvfsError(errno.ESTALE, "The file was replaced meanwhile", "`read` it again")
    return {"hash": _hash(content), "size": content.size, "seq": seq}


def move(workspace: Workspace, path: Path, to: Path) -> Answer:
    """Move or rename a file or a folder, with its history.

    `to` is its whole new path, which must be free. Missing folders are made.
    """
    with workspace.visit(changing=True) as (session, fence, seq):
        rows = session.rows
        source, target = fence.entry(unspelled(path)), fence.entry(unspelled(to))
        if paths.find(rows, target):
            raise Refused(
                errno.EEXIST, target, "Give the whole new path, or `remove` what is there"
            )
        refuse_onto_itself(source, paths.require(rows, source), target, None)
        paths.check_name(paths.split(target)[1])
        fence.excluded.vet_move(rows, source, target)  # Before any folder is made for it.
        seq = session.carry_out(plan_folders(rows, seq, paths.split(target)[0], this_creator()))
        return {"seq": session.carry_out([plan_move(rows, seq, source, target, time.time_ns())])}


def remove(workspace: Workspace, path: Path) -> Answer:
    """Move a file, or a folder with all in it, to the trash. `restore` brings it back."""
    with workspace.visit(changing=True) as (session, fence, _):
        with (rows := session.rows).steady():
            top = fence.entry(unspelled(path))
            plan = plan_removal(rows, rows.head(), top, time.time_ns(), os.getpid())
        return {"removed": len(plan), "seq": session.carry_out(plan)}
