"""What differs in a file or a tree between two seqs."""

from functools import partial
from typing import Any

from bvfs.catalog.rows import Rows
from bvfs.content.reader import same_bytes
from bvfs.control.session import Session
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history.chains import node_at
from bvfs.namespace.history.diff import Comparison, Difference, Side
from bvfs.namespace.history.moments import did_not_exist
from bvfs.namespace.plans.fork import enclosing_fork


def start_of(rows: Rows, top: bytes, when: str | None) -> str | None:
    """The WHEN that a diff starts from. Only in a fork is there a default: the fork point."""
    return f"@{fork.point}" if when is None and (fork := enclosing_fork(rows, top)) else when


def differences_between(
    session: Session, top: bytes, old: int, new: int, everything: bool
) -> tuple[list[Difference], int]:
    """Also how many more files differ, in scratch and `.git`."""
    rows = session.rows
    sides = [Side(node_at(rows, top, seq), seq) for seq in (old, new)]
    if not any(side.top for side in sides):
        raise did_not_exist(top, "either moment")
    skip = session.skip_below(top, everything)
    comparison = Comparison(rows, *sides)
    found = comparison.differences(skip, partial(same_bytes, session.reader))
    return [
        d._replace(path=paths.relative(top, d.path), old_path=paths.relative(top, d.old_path))
        for d in found
    ], comparison.left_out(skip)


def fields_of(difference: Difference) -> dict[str, Any]:
    path, kind, _, _, old_path = difference
    return {"path": path, "change": kind, **({"old_path": old_path} if old_path != path else {})}


def line_of(difference: Difference) -> str:
    names = dict.fromkeys([difference.old_path, difference.path])
    return f"{difference.kind:<8}  {' -> '.join(map(shown, names))}"
