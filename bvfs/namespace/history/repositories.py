"""Which git repositories have changed since a seq."""

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import gaps
from bvfs.model.errors import BvfsError
from bvfs.model.records import Node
from bvfs.namespace import git, paths
from bvfs.namespace.git import GitPart
from bvfs.namespace.groups import Stream
from bvfs.namespace.history.chains import node_at
from bvfs.namespace.history.diff import Comparison, Pair, Side, same_content


def changed_repositories(rows: Rows, top: bytes, seq: int, stream: Stream) -> list[bytes]:
    """The path of each `.git` that is now below `top`, and was different at `seq`.

    New objects and a refreshed index are no change.
    """
    sides = Side(node_at(rows, top, seq), seq), Side(paths.find(rows, top), rows.head())
    found: set[bytes] = set()
    with gaps.passing_over(rows):
        for pair in Comparison(rows, *sides).pairs():
            inside = git.split(pair.path)
            if inside and inside[0] not in found and _is_change(rows, pair, stream):
                found.add(inside[0])
    return sorted(path for each in found if paths.find(rows, path := paths.join(top, each)))


def _is_change(rows: Rows, pair: Pair, stream: Stream) -> bool:
    old, new = (None if node is None or node.is_folder else node for node in pair[1:])
    part = git.part_of(pair.path)
    if part is GitPart.OBJECT:
        return old is not None and new is None
    if not (old and new):
        return bool(old or new)
    if same_content(rows, old, new):
        return False
    return part is not GitPart.INDEX or not _is_refresh(rows, stream, old, new)


def _is_refresh(rows: Rows, stream: Stream, *indexes: Node) -> bool:
    try:
        contents = map(rows.content, indexes)
        return git.is_refresh(*(b"".join(stream(each)) for each in contents))
    except BvfsError:
        return False
