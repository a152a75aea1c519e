"""Holding a vault that is not mounted, in a thread of the command that needs it."""

import errno
import logging
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager

import trio

from bvfs.control.opening import open_vault
from bvfs.control.server import serving
from bvfs.control.service import READING
from bvfs.folder.layout import VaultFolder
from bvfs.vault.vault import Unsent, Vault

log = logging.getLogger(__name__)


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
