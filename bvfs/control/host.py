"""Holding a vault that is not mounted, in a thread of the command that needs it."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager

import trio

from bvfs.control.server import serving
from bvfs.vault.folder import VaultFolder
from bvfs.vault.vault import open_vault


@contextmanager
def hosting(folder: VaultFolder) -> Iterator[None]:
    """Answer on the control socket as a mount would. Raises InUse if the vault is held.

    Leaving waits for other commands that came to use it, and then stores all.
    """
    ready: Future[None] = Future()
    ended: Future[None] = Future()
    stop = threading.Event()

    async def host() -> None:
        async with open_vault(folder) as vault, serving(vault) as server:
            ready.set_result(None)
            await trio.to_thread.run_sync(stop.wait, abandon_on_cancel=True)
            await server.until_unused()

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
