"""Reading files for a hint or a count, which is not worth a wait for the network."""

import errno
from collections.abc import Iterator

from bvfs.content.remote_packs import NotHeld
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.records import Content


def held_bytes(session: Session, content: Content) -> Iterator[bytes | memoryview]:
    """Raises BvfsError for bytes that are only in a bucket or on a server, as for pruned ones."""
    try:
        yield from session.held_reader.stream(content)
    except NotHeld:
        raise BvfsError(errno.ENODATA, "These bytes are not on this machine") from None
