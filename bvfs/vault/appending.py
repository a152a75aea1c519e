"""Adding to the end of a file for a command, at the cost of the new bytes alone."""

import os

import trio

from bvfs.model.authors import author_of
from bvfs.model.errors import OpenForWriting
from bvfs.namespace import paths
from bvfs.namespace.plans.saving import drop_privileges
from bvfs.namespace.plans.states import User
from bvfs.vault.file_clock import file_time
from bvfs.vault.vault import Vault
from bvfs.vault.write.files import END


async def append(vault: Vault, path: bytes, data: bytes, user: User) -> None:
    """All of the bytes become one version, durably, or none do."""
    author = author_of(user.uid)
    async with vault.appending:
        if drop := drop_privileges(vault.rows, paths.require(vault.rows, path), file_time(), user):
            await vault.batches.apply(drop, author)
        node, files = paths.require(vault.rows, path).id, vault.files
        if node in vault.saves.writers:
            raise OpenForWriting(path)
        handle = await files.open(node, os.O_WRONLY | os.O_APPEND, author)
        notice = vault.kernel.notice()
        try:
            end = await files.write(handle, END, data)
            notice.nodes.add(handle.node)
            notice.old_sizes[vault.rows.node(handle.node).inode].add(end)
            handle.file.stale_ends |= {end}  # For a program that opened it while the write waited.
        finally:
            with trio.CancelScope(shield=True):
                await files.release(handle)
                await vault.kernel.tell(notice)
        await vault.spools.seal(handle.node)
    await vault.commits.commit()
