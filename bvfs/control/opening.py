"""Opening a vault with the remote that its settings name."""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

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
from bvfs.vault.vault import Vault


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
