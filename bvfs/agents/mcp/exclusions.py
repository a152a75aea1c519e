"""Paths in the served folder that an agent may neither see nor change."""

import errno
from collections.abc import Iterator, Sequence
from stat import S_ISDIR

from pathspec import GitIgnoreSpec

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Link, Make, Operation, Place, Rename, Unlink, nodes_in
from bvfs.model.text import shown
from bvfs.namespace import paths


class Exclusions:
    """Patterns in gitignore syntax, from `top`. A pattern may spell `top` out as `alias`."""

    def __init__(self, top: bytes, alias: bytes, patterns: Sequence[str]) -> None:
        self._top = top
        self._spec = GitIgnoreSpec(p for each in patterns for p in _compiled(each, alias).patterns)

    def __bool__(self) -> bool:
        return bool(self._spec.patterns)

    def cover(self, path: bytes, is_folder: bool) -> bool:
        """Whether a canonical path is excluded. As in git, so is all in an excluded folder."""
        rest = _text(paths.below(self._top, path) or b"") + "/" * is_folder if self else ""
        while rest.strip("/"):
            if self._spec.match_file(rest):
                return True
            rest = rest[: rest.rfind("/", 0, -1) + 1]
        return False

    def vet(self, rows: Rows, plan: list[Operation]) -> None:
        """Refuse a plan that would make, change, move or remove an excluded path."""
        self._refuse(_touched(rows, plan))

    def vet_move(self, rows: Rows, source: bytes, target: bytes) -> None:
        self._refuse(
            (paths.join(top, rest), node.is_folder)
            for rest, node in paths.walk(rows, paths.require(rows, source))
            for top in (source, target)
        )

    def _refuse(self, touched: Iterator[tuple[bytes, bool]]) -> None:
        if self and any(self.cover(*each) for each in touched):
            cause = "That would change a path that is excluded"
            raise BvfsError(errno.EACCES, cause, "Name single files, or folders without one")


def _compiled(pattern: str, alias: bytes) -> GitIgnoreSpec:
    """A shell completes a path in forms that gitignore would take, and match with nothing."""
    inner = paths.below(alias, pattern.encode(errors="surrogateescape")) if alias != b"/" else None
    if inner is None and pattern.startswith("./"):
        inner = pattern[2:].encode(errors="surrogateescape")
    line = _text(pattern.encode(errors="surrogateescape") if inner is None else b"/" + inner)
    try:
        spec = GitIgnoreSpec.from_lines([line])
        if ".." not in line.split("/") and any(p.include is not None for p in spec.patterns):
            return spec
    except ValueError:
        pass
    cause = f"'{shown(pattern)}' is no pattern for paths in the served folder"
    raise BvfsError(errno.EINVAL, cause, "Write it as in .gitignore, such as .env or /secrets/")


def _text(path: bytes) -> str:
    # pathspec's expressions take a newline for the path's end. No name has a NUL.
    return path.replace(b"\n", b"\0").decode(errors="replace")


def _touched(rows: Rows, plan: list[Operation]) -> Iterator[tuple[bytes, bool]]:
    """Each path that a plan concerns, before or after, and whether it is a folder's.

    A name that the plan gives and takes away again is not among them.
    """
    made = {op.node: S_ISDIR(op.mode) for op in plan if isinstance(op, Make)}
    given: dict[Place, NodeId] = {}
    for op in plan:
        if isinstance(op, Unlink | Rename):
            given.pop((op.parent, op.name), None)
        if isinstance(op, Make | Link):
            given[op.parent, op.name] = op.node
        elif isinstance(op, Rename):
            given[op.new_parent, op.new_name] = op.node
            if op.exchange and op.other:
                given[op.parent, op.name] = op.other
    places = {node: place for place, node in given.items()}

    def path_after(folder: NodeId, name: bytes) -> bytes:
        while folder != ROOT:
            now = ((entry.parent, entry.name) for entry in rows.entries_of(folder))
            folder, above = places.get(folder) or next(now, (ROOT, b""))
            name = paths.join(above, name)
        return b"/" + name

    def with_contents(path: bytes, node: NodeId) -> Iterator[tuple[bytes, bool]]:
        if node in made:
            yield path, made[node]
        else:
            below = paths.walk(rows, rows.node(node))
            yield from ((paths.join(path, rest), each.is_folder) for rest, each in below)

    for place, node in given.items():
        yield from with_contents(path_after(*place), node)
    for node in {node for op in plan for node in nodes_in(op)} - made.keys():
        for path in paths.paths_of(rows, node):
            yield from (
                with_contents(path, node) if node in places else [(path, rows.node(node).is_folder)]
            )
