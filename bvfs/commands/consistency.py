"""Reading a vault in several queries while others change it."""

from collections.abc import Iterator
from contextlib import contextmanager

from bvfs.control.session import Session
from bvfs.model.containment import is_within
from bvfs.namespace import paths
from bvfs.protocol.replica_state import final_seq


@contextmanager
def one_commit(session: Session, *, open_files: bool = False) -> Iterator[int]:
    """Settle, and read one commit throughout. Gives its seq. Plan inside, and apply afterwards."""
    session.settle(open_files=open_files)
    with session.rows.steady():
        yield session.rows.head()


@contextmanager
def one_seq(session: Session) -> Iterator[int]:
    """Settle, and give a seq that keeps its meaning, for a reader that may take long.

    Holding a commit lets the catalog's log grow, so that is done only for a seq that a replica's
    rebase could give to another change.
    """
    with one_commit(session) as seq:
        if seq > final_seq(session.rows):
            yield seq
            return
    yield seq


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
