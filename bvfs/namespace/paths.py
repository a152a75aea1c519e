"""Paths, which are derived from entries and never stored. They start at the vault's root."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from errno import EINVAL, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, EPERM

from bvfs.catalog.rows import PAGE_ROWS, Rows
from bvfs.catalog.tables import gaps
from bvfs.model import limits
from bvfs.model.containment import is_within
from bvfs.model.errors import Gone, PlainError, Refused
from bvfs.model.ids import NOW, ROOT, NodeId
from bvfs.model.records import Node
from bvfs.model.text import quoted, shown

_EXTENSION_BYTES = 32


def check_name(name: bytes) -> None:
    if len(name) > limits.NAME_BYTES:
        raise Refused(ENAMETOOLONG, name)
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        next_step = "Leave out the slash" if b"/" in name else "Choose another name"
        raise PlainError(EINVAL, f"'{shown(name)}' cannot be a file's name", next_step)
    if name == limits.VIEW_NAME:
        raise PlainError(EPERM, "The name .bvfs is reserved for a folder's past", "Rename it")


def marked(name: bytes, mark: bytes, *, is_file: bool = True, spare: int = 0) -> bytes:
    """The mark goes before a file's extension. A long stem is cut, to leave `spare` bytes free."""
    stem, extension = os.path.splitext(name)
    if not is_file or len(extension) > _EXTENSION_BYTES:
        stem, extension = name, b""
    room = limits.NAME_BYTES - len(ending := mark + extension) - spare
    return (stem if len(stem) <= room else stem[:room].decode(errors="ignore").encode()) + ending


def check_entry(parent: NodeId, name: bytes) -> None:
    if name != limits.VIEW_NAME or parent != ROOT:
        check_name(name)


def is_unlisted(path: bytes) -> bool:
    """Whether a canonical path lies where sandboxes have their forks, apart from the tree."""
    return is_within(path, limits.UNLISTED)


def parts(path: bytes) -> list[bytes]:
    return [part for part in path.split(b"/") if part not in (b"", b".")]


def join(folder: bytes, name: bytes) -> bytes:
    """Join paths of which either may be empty."""
    return folder.rstrip(b"/") + b"/" + name if folder and name else folder or name


def quoted_name(path: bytes) -> str:
    """Its last name, for a sentence."""
    return quoted(split(path)[1])


def below(top: bytes, path: bytes | None) -> bytes | None:
    """A canonical path from `top` on: empty for `top` itself, and None if it lies elsewhere."""
    if path and top == b"/" and is_unlisted(path):
        return None
    inside = top.rstrip(b"/") + b"/"
    return path[len(inside) :] if path and (path + b"/").startswith(inside) else None


def canonical(
    rows: Rows, path: bytes, seq: int = NOW, *, follow: bool = False, top: bytes = b"/"
) -> bytes:
    """The path with no `..` and no symbolic link in it, as far as it exists.

    A link in the last place is followed only on request. The path starts at `top`, which is
    canonical, and is refused if it leaves that folder even for a step.
    """
    todo, hops, floor = (parts(top) + parts(path))[::-1], 0, len(parts(top))
    leaves = f"{shown(path)} leads out of {shown(top) if floor else 'the vault'}"
    done: list[tuple[bytes, NodeId | None]] = []
    while todo:
        name = todo.pop()
        if name == b"..":
            if len(done) == floor:
                raise PlainError(EINVAL, leaves)
            done.pop()
            continue
        parent = done[-1][1] if done else ROOT
        entry = rows.entry(parent, name, seq) if parent else None
        following = (todo or follow) and len(done) >= floor
        target = rows.node(entry.node, seq).target if entry and following else None
        if target is None:
            done.append((name, entry.node if entry else None))
        elif target.startswith(b"/"):
            raise PlainError(EINVAL, f"{leaves}, to {shown(target)}")
        elif (hops := hops + 1) > limits.SYMLINK_HOPS:
            raise Refused(ELOOP, path)
        else:
            todo += parts(target)[::-1]
    return b"/" + b"/".join(name for name, _ in done)


def find(rows: Rows, path: bytes, seq: int = NOW) -> Node | None:
    """The node at a canonical path, or None."""
    node = ROOT
    for name in parts(path):
        entry = rows.entry(node, name, seq)
        if entry is None:
            gaps.require_absence(rows, node, name, seq)
            return None
        node = entry.node
    return rows.node(node, seq)


def find_known(rows: Rows, path: bytes, seq: int) -> Node | None:
    """Like `find`, for a caller that takes what is forgotten for absent."""
    with suppress(Gone):
        return find(rows, path, seq)
    return None


def require(rows: Rows, path: bytes, seq: int = NOW) -> Node:
    node = find(rows, path, seq)
    if node is None:
        raise Refused(ENOENT, path)
    return node


def split(path: bytes) -> tuple[bytes, bytes]:
    """A canonical path's folder and name."""
    folder, _, name = path.rpartition(b"/")
    return folder or b"/", name


def relative(top: bytes, path: bytes) -> bytes:
    """A path from the top, to print. A top that is a file goes by its own name."""
    return path or split(top)[1]


def place(rows: Rows, path: bytes) -> tuple[NodeId, bytes]:
    """The folder that holds, or would hold, a canonical path, and the name in it."""
    folder, name = split(path)
    if not name:
        raise PlainError(EINVAL, "This cannot be done to the vault's top folder")
    parent = require(rows, folder)
    if not parent.is_folder:
        raise Refused(ENOTDIR, folder)
    return parent.id, name


def ancestry(rows: Rows, node: NodeId, seq: int = NOW) -> Iterator[NodeId]:
    """A node and the folders above it. It ends at the root, or at a deleted node."""
    yield node
    while node != ROOT and (entries := rows.entries_of(node, seq)):
        node = entries[0].parent
        yield node


def path_of(rows: Rows, node: NodeId, seq: int = NOW) -> bytes | None:
    """One of a node's paths, or None if it had none then."""
    names = []
    while node != ROOT:
        entries = rows.entries_of(node, seq)
        if not entries:
            return None
        node = entries[0].parent
        names.append(entries[0].name)
    return b"/" + b"/".join(reversed(names))


def paths_of(rows: Rows, node: NodeId, seq: int = NOW) -> list[bytes]:
    """All of a node's paths: one for each hard link."""
    if node == ROOT:
        return [b"/"]
    places = ((path_of(rows, each.parent, seq), each.name) for each in rows.entries_of(node, seq))
    return sorted(join(folder, name) for folder, name in places if folder)


def children(rows: Rows, folder: NodeId, seq: int = NOW) -> Iterator[tuple[bytes, Node]]:
    gaps.require_listing(rows, folder, seq)
    after = b""
    while True:
        page = rows.listing(folder, after, PAGE_ROWS, seq)
        yield from page
        if len(page) < PAGE_ROWS:
            return
        after = page[-1][0]


def walk(
    rows: Rows, top: Node, seq: int = NOW, skip: Callable[[bytes, Node, int], bool] | None = None
) -> Iterator[tuple[bytes, Node]]:
    """`top`, as the empty path, then all below it. A folder comes just before its contents."""
    yield b"", top
    stack = [(b"", children(rows, top.id, seq))] if top.is_folder else []
    while stack:
        folder, rest = stack[-1]
        for name, node in rest:
            path = join(folder, name)
            if skip and skip(path, node, seq):
                continue
            yield path, node
            if node.is_folder:
                stack.append((path, children(rows, node.id, seq)))
                break
        else:
            stack.pop()
