"""The unlisted `user.bvfs.*` attributes, which tell any program what the vault knows of a file."""

import trio

from bvfs.model.limits import MIB
from bvfs.model.records import Node
from bvfs.namespace import paths
from bvfs.namespace.history import version_log
from bvfs.namespace.labels import labels
from bvfs.vault.vault import Vault

PREFIX = b"user.bvfs."


async def fact(vault: Vault, node: Node, name: bytes) -> bytes | None:
    rows, name = vault.rows, name.removeprefix(PREFIX)
    if name == b"tags":
        return ",".join(labels.tags_of(rows, node.id)).encode()
    if not node.is_file or name not in (b"hash", b"version"):
        return None
    with trio.CancelScope(shield=True):  # Only the wait for a store may be interrupted.
        await vault.history.catch_up()
    if name == b"hash":
        return (await _digest(vault, rows.node(node.id))).hex().encode()
    await vault.history.wait_for_rows(past=True)
    path = paths.path_of(rows, node.id)
    return b"%d" % version_log.latest(version_log.of_path(rows, path)) if path else None


async def _digest(vault: Vault, node: Node) -> bytes:
    """Of the latest version."""
    content = vault.rows.content(node)
    if content.digest:
        return content.digest
    hasher, cursor = vault.coding.hasher(), vault.reading.open(content)
    for offset in range(0, content.size, MIB):
        hasher.update(await vault.reading.read(cursor, offset, MIB))
        await trio.lowlevel.checkpoint()
    return hasher.digest()
