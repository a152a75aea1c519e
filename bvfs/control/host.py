"""Holding a vault open, with the remote that its settings name.

A mount does so on its own loop. A command whose vault is not mounted does so in a thread.
"""

import errno
import logging
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, asynccontextmanager, contextmanager

import trio

from bvfs.control.server import serving
from bvfs.control.service import READING
from bvfs.folder.ballast import Ballast
from bvfs.folder.layout import NotWritable, VaultFolder
from bvfs.folder.storage import open_packs
from bvfs.folder.verification import open_catalog
from bvfs.vault.disk_space import Space
from bvfs.vault.kernel_cache import KernelCache
from bvfs.vault.ledger import Ledger
from bvfs.vault.remote import Remote
from bvfs.vault.store_remote import StoreRemote
from bvfs.vault.tasks import owning_nursery
from bvfs.vault.vault import Unsent, Vault

log = logging.getLogger(__name__)


@asynccontextmanager
async def open_vault(
    folder: VaultFolder, *, remote_durability: bool = False
) -> AsyncIterator[Vault]:
    """The caller holds the folder. Leaving without an error seals and stores all, or raises."""
    kind: type[Remote] = StoreRemote
    if folder.settings().is_replica:
        from bvfs.replica.server_remote import ServerRemote  # Only a replica pays for httpx.

        kind = ServerRemote
    Ballast(folder.ballast).free_up()
    with ExitStack() as stack:
        catalog = open_catalog(folder)
        stack.callback(catalog.close)
        async with owning_nursery() as nursery:
            packs = open_packs(folder)
            ledger = Ledger(catalog, Space(folder, catalog, packs))
            # The vault that a stand-in was copied from would never learn what was sent.
            refusal = NotWritable(folder) if folder.is_stand_in() else None
            remote = kind(folder, ledger, packs, nursery, refusal)
            kernel = KernelCache(ledger, nursery)
            vault = Vault(folder, ledger, remote, kernel, nursery, remote_durability)
            stack.callback(vault.close_files)
            vault.start()
            try:
                yield vault
                await vault.finish()
            finally:
                nursery.cancel_scope.cancel()


@contextmanager
def hosting(folder: VaultFolder) -> Iterator[None]:
    """Answer on the control socket as a mount would. Raises InUse if the vault is held.

    Leaving waits for other commands that came to use it, and then stores all, if they changed
    anything and the store answers.
    """
    ready: Future[None] = Future()
    ended: Future[None] = Future()
    stop = threading.Event()

    async def host() -> None:
        async with open_vault(folder) as vault:
            async with serving(vault) as server:
                ready.set_result(None)
                await trio.to_thread.run_sync(stop.wait, abandon_on_cancel=True)
                await server.until_unused()
            await _finish(vault, server.called)

    def run() -> None:
        try:
            ended.set_result(trio.run(host))
        except BaseException as error:
            ended.set_exception(error)

    with folder.held():
        threading.Thread(target=run, name="vault", daemon=True).start()
        try:
            wait([ready, ended], return_when="FIRST_COMPLETED")
            if ready.done():
                yield
        finally:
            stop.set()
            ended.result()


async def _finish(vault: Vault, called: set[str]) -> None:
    """As on a mount, a command has done its work once that is safe in the vault."""
    # `sync` has waited as long as it meant to, and told the outcome.
    owes_uploads = not vault.is_elsewhere or called - READING - {"sync"}
    vault.set_patience(None if owes_uploads else 0)
    try:
        await vault.finish()
    except Unsent as error:
        if not vault.is_elsewhere and error.errno != errno.ENOSPC:
            raise
        if owes_uploads:
            log.warning("bvfs: %s", error)
