"""Adding to the end of a file for a command, at the cost of the new bytes alone."""

import os

import trio

from bvfs.model.errors import OpenForWriting
from bvfs.namespace import modes, paths
from bvfs.vault.clock import file_time
from bvfs.vault.vault import Vault


async def append(vault: Vault, path: bytes, data: bytes, author: str) -> None:
    """All of the bytes become one version, durably, or none do."""
    async with vault.appending:
        if drop := modes.drop_capability(vault.rows, paths.require(vault.rows, path), file_time()):
            await vault.batches.apply([*drop], author)
        node, files = paths.require(vault.rows, path).id, vault.files
        if node in vault.saves.writers:
            raise OpenForWriting(path)
        handle = await files.open(node, os.O_WRONLY | os.O_APPEND, author)
        try:
            await files.write(handle, files.current(vault.rows.node(node)).size, data)
        finally:
            with trio.CancelScope(shield=True):
                await files.release(handle)
                if vault.batches.invalidate:
                    await vault.batches.invalidate(set(), {node})
        await vault.spools.seal(node)
    await vault.commits.commit()
