"""The process that holds a vault and serves its mount."""

import errno
import logging
import resource
from collections.abc import Callable
from contextlib import AsyncExitStack, ExitStack
from functools import partial
from logging.handlers import RotatingFileHandler

import trio

from bvfs.control.host import open_vault
from bvfs.control.server import serving
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.model.text import shown
from bvfs.mount import kernel, memory
from bvfs.mount.adapter import Adapter
from bvfs.mount.birth_times import add_statx
from bvfs.mount.calls import Calls, taking_calls
from bvfs.mount.events.announcer import Announcer
from bvfs.mount.frequent_calls import FrequentCalls
from bvfs.mount.indexing import Indexing
from bvfs.mount.open_folders import add_opendir
from bvfs.mount.ranges import RangeCalls
from bvfs.mount.setup.request import MountRequest
from bvfs.vault.health import Work
from bvfs.vault.tasks import owning_nursery
from bvfs.vault.vault import Vault

log = logging.getLogger(__name__)
_PATIENCE_SECONDS = 5  # For a command that holds the vault, or a mount that is just ending.
_WRITERS_SECONDS = 0.2


def run(request: MountRequest, ready: Callable[[], None]) -> None:
    """Returns once the folder is unmounted and all work is stored."""
    with request.folder.held(_PATIENCE_SECONDS):
        _log_to(request.folder)
        if request.cache_size is not None:
            request.folder.change_setting("cache_size", request.cache_size)
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        memory.tune()
        try:
            trio.run(_serve, request, ready)
        except BaseException:
            log.exception("The mount ended on an error")
            raise
        log.info("Unmounted")


async def _serve(request: MountRequest, ready: Callable[[], None]) -> None:
    opening = open_vault(request.folder, remote_durability=request.remote_durability)
    async with opening as vault, AsyncExitStack() as opened:
        indexing = Indexing(vault.folder, vault.reading.reader)
        server = await opened.enter_async_context(serving(vault, request.point, indexing.stop))
        if "ro" in request.options and not vault.is_read_only:
            cause = "The vault is mounted read-only"
            vault.refuse(BvfsError(errno.EROFS, cause, "Mount it without --read-only"))
        await vault.begin_mount()
        kind, is_replica = Adapter, vault.folder.settings().is_replica
        if is_replica:
            from bvfs.mount.leases import ReplicaAdapter  # Only a replica pays for httpx.

            kind = ReplicaAdapter
        adapter = kind(vault, indexing, server.enclosures, xattrs=request.has_xattrs)
        vault.run_behind({Work.MEMORY_LOOP: partial(memory.watch, vault)})
        with ExitStack() as stack:
            mounting = kernel.mounted(adapter, request, locks=is_replica)
            connection = await trio.to_thread.run_sync(lambda: stack.enter_context(mounting))
            log.info("Mounted at %s", shown(request.point))
            ready()
            async with owning_nursery() as nursery:
                nursery.start_soon(vault.keep_running, Work.INDEXING, indexing.run)
                nursery.start_soon(vault.keep_running, Work.SHELL_LOOP, adapter.attribution.watch)
                nursery.start_soon(_stop_once_dismissed, vault, connection)
                announcer = Announcer(connection.channel, vault, adapter.inodes, request.point)
                vault.kernel.audience = announcer
                nursery.start_soon(vault.keep_running, Work.EVENT_LOOP, announcer.run)
                adapter.interrupts.start(connection.channel, nursery)
                with adapter.barrier.serving(connection):
                    async with taking_calls(connection.channel) as calls:
                        _add_calls(calls, vault, adapter)
                        with adapter.own_calls(calls):
                            flush = partial(_collect_last_writes, vault, adapter)
                            await kernel.serve(connection, flush)
                nursery.cancel_scope.cancel()
            vault.kernel.detach()
        vault.refuse(BvfsError(errno.ESHUTDOWN, "The vault was unmounted", "Try again"))
        try:
            await vault.finish()
        finally:
            with trio.move_on_after(1):  # Time to tell `bvfs umount` the outcome.
                await server.until_unused()


def _add_calls(calls: Calls, vault: Vault, adapter: Adapter) -> None:
    """Those that pyfuse3 lacks, or is too slow for."""
    adapter.channel = calls.channel
    FrequentCalls(calls, vault, adapter)
    RangeCalls(calls, vault, adapter)
    add_opendir(calls, adapter)
    add_statx(calls, vault.rows, adapter.views, adapter)


async def _collect_last_writes(vault: Vault, adapter: Adapter) -> None:
    with vault.background(Work.SAVING_MAPPED_PAGES):
        await adapter.barrier.collect(pages=True)


async def _stop_once_dismissed(vault: Vault, connection: kernel.Connection) -> None:
    """The kernel keeps a mount for as long as any mount namespace has a copy of it."""
    await vault.dismissed.wait()
    await trio.sleep(_WRITERS_SECONDS)
    while vault.writers:
        await trio.sleep(_WRITERS_SECONDS)
    await connection.stop()


def _log_to(folder: VaultFolder) -> None:
    handler = RotatingFileHandler(
        folder.log, maxBytes=MIB, backupCount=1, errors="backslashreplace"
    )
    form = "%(asctime)s %(levelname)s %(message)s"
    logging.basicConfig(level=logging.WARNING, format=form, handlers=[handler])
    logging.getLogger("bvfs").setLevel(logging.INFO)
