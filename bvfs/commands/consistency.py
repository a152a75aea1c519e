"""Reading a vault in several queries while others change it."""

from collections.abc import Iterator
from contextlib import contextmanager

from bvfs.control.session import Session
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
