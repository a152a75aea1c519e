"""Adding to the end of a file for a command, at the cost of the new bytes alone."""

import os

import trio

from bvfs.model.authors import author_of
from bvfs.model.errors import OpenForWriting
from bvfs.namespace import paths
from bvfs.namespace.plans.saving import drop_privileges
from bvfs.namespace.plans.states import User
from bvfs.vault.file_clock import file_time
from bvfs.vault.parts import Parts
from bvfs.vault.write.files import END, Files


async def append(parts: Parts, files: Files, path: bytes, data: bytes, user: User) -> None:
    author = author_of(user.uid)
    rows = parts.ledger.rows
    if drop := drop_privileges(rows, paths.require(rows, path), file_time(), user):
        await parts.commands.apply(drop, author)
    node = paths.require(rows, path).id
    if node in parts.saves.writers:
        raise OpenForWriting(path)
    handle = await files.open(node, os.O_WRONLY | os.O_APPEND, author)
    notice = parts.kernel.notice()
    try:
        end = await files.write(handle, END, data)
        notice.nodes.add(handle.node)
        notice.old_sizes[rows.node(handle.node).inode].add(end)
        handle.file.stale_ends |= {end}  # For a program that opened it while the write waited.
    finally:
        with trio.CancelScope(shield=True):
            await files.release(handle)
            await parts.kernel.tell(notice)
    await parts.spools.seal(handle.node)
