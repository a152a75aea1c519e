"""What in a fork still points at its origin, because a tool wrote an absolute path into it."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.model.records import Node
from bvfs.namespace import groups, paths

_LARGEST = MIB
_WORKTREE = "git worktree"
_CONFIG = "git config"
_VENV = "virtual environment"
_SUSPECTS = {
    _VENV: rb"bin/(?:activate|pip)",
    "editable install": rb"site-packages/(?:[^/]+\.(?:pth|egg-link)|__editable__[^/]*\.py)",
    "build folder": rb"CMakeCache\.txt",
    _WORKTREE: rb"\.git|\.git/worktrees/[^/]+/gitdir",
    _CONFIG: rb"\.git/(?:modules/.+/)?config",
}
_KINDS = list(_SUSPECTS)
_SUSPECT = re.compile(rb"(?:^|/)(?:%s)\Z" % b"|".join(b"(%s)" % p for p in _SUSPECTS.values()))


class Pointer(NamedTuple):
    path: bytes  # From the fork.
    kind: str


def pointers(
    rows: Rows, seq: int, top: Node, origin: bytes, fork: bytes, stream: groups.Stream
) -> list[Pointer]:
    """In the tree at `top`. `origin` and `fork` are the paths that programs know the two by.

    A suspect that `stream` cannot read is named too, but for git's config, which seldom has paths.
    """
    mention = re.compile(re.escape(origin.rstrip(b"/")) + rb"(?![\w.~+-])")

    def find() -> Iterator[Pointer]:
        for path, node in paths.walk(rows, top, seq):
            if node.target is not None:
                folder = os.path.dirname(paths.join(fork, path))
                target = os.path.normpath(os.path.join(folder, node.target))
                if paths.below(fork, target) is None and paths.below(origin, target) is not None:
                    yield Pointer(path, "symbolic link")
            elif node.is_file and node.size <= _LARGEST and (match := _SUSPECT.search(path)):
                kind = _KINDS[(match.lastindex or 1) - 1]
                if points_back(path, node, kind):
                    venv = path[: match.start()] or b"."
                    yield Pointer(venv if kind == _VENV else path, kind)

    def points_back(path: bytes, node: Node, kind: str) -> bool:
        try:
            text = b"".join(stream(rows.content(node)))
        except BvfsError:
            return kind != _CONFIG
        if kind != _WORKTREE:
            return mention.search(text) is not None
        # Wherever its other half lies, that half is the origin's too.
        other = text.removeprefix(b"gitdir:").strip()
        other = os.path.normpath(os.path.join(os.path.dirname(paths.join(fork, path)), other))
        return paths.below(fork, other) is None

    return list(dict.fromkeys(find()))
