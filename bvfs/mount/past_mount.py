"""`mount --at`: a process that serves one moment, read-only. It does not hold the vault."""

import errno
import os
from collections.abc import Callable
from contextlib import ExitStack

import pyfuse3
import trio
from pyfuse3 import FUSEError, RequestContext

from bvfs.content.chunker import CHUNKERS
from bvfs.control.session import Session, open_session
from bvfs.folder.storage import open_packs
from bvfs.model.ids import ROOT_INODE
from bvfs.model.limits import NAME_BYTES
from bvfs.mount import kernel, ranges
from bvfs.mount.birth_times import add_statx
from bvfs.mount.calls import Calls, taking_calls
from bvfs.mount.setup.request import MountRequest
from bvfs.mount.views import Views
from bvfs.protocol.replica_state import top_of
from bvfs.vault.read.chunk_reader import Reading
from bvfs.vault.read.remote_reader import open_reading
from bvfs.vault.tasks import owning_nursery
from bvfs.vault.upload.store_connection import StoreConnection
from bvfs.views.top import MountedMoment


class _Handlers(Views):
    """The kernel refuses every change by itself, since the mount is read-only."""

    supports_dot_lookup = enable_writeback_cache = False

    def init(self) -> None:
        pass

    def add_calls(self, calls: Calls) -> None:
        """Those that pyfuse3 lacks."""
        ranges.add_for_the_past(calls, self)
        add_statx(calls, self._rows, self)

    async def flush(self, *_: object) -> None:
        raise FUSEError(errno.ENOSYS)

    poll = access = fsyncdir = flush

    async def statfs(self, _: RequestContext) -> pyfuse3.StatvfsData:
        stats = pyfuse3.StatvfsData()
        stats.f_bsize = stats.f_frsize = 4096
        stats.f_namemax = NAME_BYTES
        return stats


def run(request: MountRequest, seq: int, ready: Callable[[], None]) -> None:
    """Returns once the folder is unmounted."""
    with open_session(request.folder) as session:
        trio.run(_serve, session, request._replace(at=seq), seq, ready)


async def _serve(
    session: Session, request: MountRequest, seq: int, ready: Callable[[], None]
) -> None:
    idle = {"pending_bytes": 0, "pending_changes": 0, "conflicts": 0, "last_error": None}
    status: dict[str, object] = {"pid": os.getpid(), "online": True, **idle, "at": f"@{seq}"}
    status |= {**session.settings.for_status(), "last_stored": None, "warnings": ()}
    root = MountedMoment(session.rows.node(top_of(session.rows), seq), seq, lambda: status)
    root.inode = root.node.inode = ROOT_INODE
    async with owning_nursery() as nursery:
        # Its own way to the store, since it may outlive whichever process holds the vault.
        packs, chunker = open_packs(session.folder), CHUNKERS[session.settings.chunking]
        store = StoreConnection(packs, nursery)
        await store.require_usable()
        opening: Callable[..., Reading] = open_reading
        if session.settings.is_replica:
            from bvfs.replica.server_reader import ReplicaReading

            opening = ReplicaReading
        reading = opening(session.rows, packs, chunker, store, nursery)
        handlers = _Handlers(session.rows, reading, xattrs=request.has_xattrs)
        handlers.remember(root, settled=True)
        with ExitStack() as stack:
            mounting = kernel.mounted(handlers, request)
            connection = await trio.to_thread.run_sync(lambda: stack.enter_context(mounting))
            ready()
            handlers.interrupts.start(connection.channel, nursery)
            async with taking_calls(connection.channel) as calls:
                handlers.add_calls(calls)
                await kernel.serve(connection)
        nursery.cancel_scope.cancel()
