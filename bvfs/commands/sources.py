"""Bringing what a command copies up to the present."""

from bvfs.control.session import Session
from bvfs.model.containment import is_within
from bvfs.namespace import paths


def capture(session: Session, tops: list[bytes], settled: int) -> int:
    """A seq that also has the open files at or below these canonical paths, as they are now.

    Open files are saved all together, so that is done only if one of them is wanted.
    """
    for node in session.writers():
        for entry in session.rows.entries_of(node):
            above = paths.path_of(session.rows, entry.parent)
            if above and any(is_within(paths.join(above, entry.name), top) for top in tops):
                return session.settle(open_files=True)
    return settled
