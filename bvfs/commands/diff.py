"""What differs in a file or a tree between two seqs, as a list or as a patch."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from stat import S_IFMT
from typing import Any

from bvfs.catalog.rows import Rows, require_content
from bvfs.content.reader import Reader, same_bytes
from bvfs.control.session import Session
from bvfs.model.limits import MIB
from bvfs.model.records import Node
from bvfs.model.text import as_text, shown
from bvfs.namespace import paths
from bvfs.namespace.history import version_log
from bvfs.namespace.history.diff import Difference, DiffKind, same_content
from bvfs.namespace.history.moments import Moment, did_not_exist
from bvfs.namespace.history.past_tree import PastTree, compared
from bvfs.namespace.plans.fork import enclosing_fork
from bvfs.namespace.textdiff import hunks

TEXT_BYTES = 32 * MIB

Line = tuple[bytes, bool]
"""A line with no line end, and whether it is part of a file's heading."""


def start_of(rows: Rows, top: bytes, when: str | None) -> str | None:
    """The WHEN that a diff starts from. Only in a fork is there a default: the fork point."""
    return f"@{fork.point}" if when is None and (fork := enclosing_fork(rows, top)) else when


def differences_between(
    session: Session, top: bytes, old: int | Moment, new: int | Moment, everything: bool
) -> tuple[list[Difference], int]:
    """Also how many more files differ, in scratch and `.git`."""
    moments = (each if isinstance(each, Moment) else Moment(each, 0) for each in (old, new))
    trees = [PastTree(session.rows, top, moment) for moment in moments]
    if not any(tree.node for tree in trees):
        raise did_not_exist(top, "either moment")
    skip = session.skip_below(top, everything)
    comparison = compared(*trees)
    found = comparison.differences(skip, partial(same_bytes, session.reader))
    return [
        d._replace(path=paths.relative(top, d.path), old_path=paths.relative(top, d.old_path))
        for d in found
    ], comparison.left_out(skip)


def between_versions(session: Session, path: bytes, numbers: tuple[int, int]) -> list[Difference]:
    """Versions are bytes, so modes are not compared. Raises if either was pruned."""
    rows, name = session.rows, paths.split(path)[1]
    versions = [version_log.numbered(rows, path, number) for number in numbers]
    if same_bytes(session.reader, *map(require_content, versions)):
        return []
    mode = rows.node(versions[1].node).mode
    old, new = (
        replace(rows.node(each.node), mode=mode, version=each.number, size=each.size)
        for each in versions
    )
    return [Difference(name, DiffKind.MODIFIED, old, new, name)]


def fields_of(difference: Difference) -> dict[str, Any]:
    path, kind, _, _, old_path = difference
    return {"path": path, "change": kind, **({"old_path": old_path} if old_path != path else {})}


def line_of(difference: Difference) -> str:
    names = dict.fromkeys([difference.old_path, difference.path])
    return f"{difference.kind:<8}  {' -> '.join(map(shown, names))}"


def patch_lines(reader: Reader, difference: Difference) -> Iterator[Line]:
    """A unified diff in git's form, which `git apply` and `patch -p1` take."""
    path, _, old, new, old_path = difference
    if old and new and S_IFMT(old.mode) != S_IFMT(new.mode):
        yield from patch_lines(reader, difference._replace(new=None))
        yield from patch_lines(reader, difference._replace(old=None))
        return
    yield from ((line, True) for line in _heading(difference))
    if old and new and same_content(reader.rows, old, new):
        return
    before = _quoted(b"a/" + old_path) if old else b"/dev/null"
    after = _quoted(b"b/" + path) if new else b"/dev/null"
    old_text, new_text = _text(reader, old), _text(reader, new)
    if old_text is None or new_text is None:
        yield b"Binary files %s and %s differ" % (before, after), False
    elif old_text != new_text:
        # `patch` needs the tab to find the end of a name that has a space in it.
        yield b"--- " + before + b"\t" * (b" " in before), True
        yield b"+++ " + after + b"\t" * (b" " in after), True
        yield from ((line, False) for line in hunks(old_text, new_text))


def _heading(difference: Difference) -> Iterator[bytes]:
    path, _, old, new, old_path = difference
    yield b"diff --git %s %s" % (_quoted(b"a/" + old_path), _quoted(b"b/" + path))
    if old and new:
        if old.mode != new.mode:
            yield from (b"old mode %o" % old.mode, b"new mode %o" % new.mode)
        if old_path != path:
            yield from (b"rename from " + _quoted(old_path), b"rename to " + _quoted(path))
    elif old:
        yield b"deleted file mode %o" % old.mode
    elif new:
        yield b"new file mode %o" % new.mode


def _text(reader: Reader, node: Node | None) -> bytes | None:
    """None if it is binary, or too long to compare by line."""
    if node is None or not node.is_file:
        return (node and node.target) or b""
    if node.size > TEXT_BYTES:
        return None
    data = b"".join(reader.stream(reader.rows.content(node)))
    return None if b"\0" in data else data


def _quoted(path: bytes) -> bytes:
    if shown(path) == as_text(path) and b'"' not in path:
        return path
    plain = set(range(0x20, 0x7F)) - set(b'"\\')
    return b'"%s"' % b"".join(bytes([c]) if c in plain else b"\\%03o" % c for c in path)
