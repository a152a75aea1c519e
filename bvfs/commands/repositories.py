"""Which git repositories have changed since a seq."""

from bvfs.catalog.tables import gaps
from bvfs.commands.held_bytes import held_bytes
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.records import Node
from bvfs.namespace import git, paths
from bvfs.namespace.git import GitPart
from bvfs.namespace.history.chains import node_at
from bvfs.namespace.history.diff import Comparison, Pair, Side, same_content


def changed_repositories(session: Session, top: bytes, seq: int) -> list[bytes]:
    """The path of each `.git` that is now below `top`, and was different at `seq`.

    New objects and a refreshed index are no change. It never uses the network.
    """
    rows = session.rows
    sides = Side(node_at(rows, top, seq), seq), Side(paths.find(rows, top), rows.head())
    found: set[bytes] = set()
    with gaps.passing_over(rows):
        for pair in Comparison(rows, *sides).pairs():
            inside = git.split(pair.path)
            if inside and inside[0] not in found and _is_change(session, pair):
                found.add(inside[0])
    return sorted(path for each in found if paths.find(rows, path := paths.join(top, each)))


def _is_change(session: Session, pair: Pair) -> bool:
    old, new = (None if node is None or node.is_folder else node for node in pair[1:])
    part = git.part_of(pair.path)
    if part is GitPart.OBJECT:
        return old is not None and new is None
    if not (old and new):
        return bool(old or new)
    if same_content(session.rows, old, new):
        return False
    return part is not GitPart.INDEX or not _is_refresh(session, old, new)


def _is_refresh(session: Session, *indexes: Node) -> bool:
    try:
        contents = map(session.rows.content, indexes)
        return git.is_refresh(*(b"".join(held_bytes(session, each)) for each in contents))
    except BvfsError:
        return False
