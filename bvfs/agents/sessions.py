"""Sessions that last for one call, so that between calls the vault is free to be mounted."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count

from bvfs.control.session import Session, open_session
from bvfs.folder.layout import VaultFolder
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError

_TRIES = 20


@contextmanager
def short_session(
    folder: VaultFolder, *, changing: bool, by: Activity | None = None
) -> Iterator[Session]:
    """A session that has settled. It goes on with the activity `by`, or else is one of its own.

    Another call may hold an unmounted vault, and let it go just as this one connects. Once it has
    answered, it stays for as long as this session does.
    """
    for tries in count(1):
        with ExitStack() as stack:
            try:
                session = stack.enter_context(open_session(folder))
                session.activity = by or session.activity
                if changing:
                    session.holder()
                session.settle()
            except BvfsError as error:
                if error.errno != errno.ECONNRESET or tries == _TRIES:
                    raise
                continue
            yield session
            return
