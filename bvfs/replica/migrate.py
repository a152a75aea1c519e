"""Moving a vault to a server, and a server's tree to a store. Cut short, each can be run again.

The caller has synced the vault, and does so again afterwards. Nothing is deleted at the source.
"""

import errno
from collections.abc import Iterator
from contextlib import closing
from itertools import chain

from bvfs.catalog import replication, scans
from bvfs.catalog.replication import Batch
from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite.connection import Catalog
from bvfs.catalog.tables import chunks, provisional, unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.client.server_client import ServerClient
from bvfs.client.server_store import ServerStore, stored_copies
from bvfs.content import remnants
from bvfs.content.coding import Coding
from bvfs.content.pack import PackWriter, pack_key
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.folder import migrate, settings
from bvfs.folder.layout import VaultFolder
from bvfs.folder.ownership_file import archive_of
from bvfs.folder.storage import as_setting, open_packs
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import ROOT
from bvfs.model.progress import Progress
from bvfs.model.records import Location
from bvfs.namespace.config import TreeConfig
from bvfs.protocol import replica_state, wire
from bvfs.replica.create import greet
from bvfs.replica.push import uploads
from bvfs.stores.urls import prepare_store
from bvfs.upkeep.check import chunks_needed


def to_server(folder: VaultFolder, url: str, progress: Progress) -> None:
    """The tenant's tree must be new. The vault becomes a replica of it."""
    with folder.held(patience=5), closing(ServerClient(url)) as client:
        old = folder.settings()
        if old.store == url:
            return
        if old.is_replica:
            cause = f"The vault {folder} is a replica of {old.store}"
            raise BvfsError(errno.EINVAL, cause, "Move it `--to embedded` first")
        if old.key or old.hash != settings.HASHES[0]:
            cause = "A server holds no vault that is encrypted, or whose hash is not blake3"
            raise BvfsError(errno.ENOTSUP, cause, "Copy its files into a mount of the server")
        new, packs = old._replace(store=url, name=settings.host_name()), open_packs(folder)
        with closing(Catalog(folder.catalog, bytes.fromhex(old.device))) as catalog:
            rows = catalog.tx
            if not _is_imported(client, greet(client, new), rows):
                _upload(client, rows, packs, progress)
                past = replication.changed_rows(rows, 0, rows.head())
                config = Batch(wire.CONFIG_BATCH, list(TreeConfig._fields), [old.of_tree()])
                client.stream(wire.IMPORT, chain([config], past, replication.small_tables(rows)))
            catalog.run(provisional.add_tables)
            catalog.run(replica_state.save, greet(client, new).at(rows.head()))
            _commit(catalog)
            migrate.leave(folder, archive_of(folder, old), old, url)
            folder.save_settings(new)
            catalog.run(provisional.forget_packs, [pack.id for pack in scans.packs(rows)])
            _commit(catalog)


def _is_imported(client: ServerClient, state: replica_state.ReplicaState, tx: Transaction) -> bool:
    """By an earlier try. Raises if the tenant has another tree."""
    epoch, key = state.epoch, state.keys[-1]  # It has a key if it was a replica once before.
    page = client.call(wire.PULL, wire.Pull(tx.device, epoch, 0, 0, 0, key))
    first = next(rows[0] for table, _, rows in page.batches if table == "change")
    if tuple(first) == tx.change(1) and page.head >= tx.head():
        page = client.call(
            wire.PULL, wire.Pull(tx.device, epoch, tx.head() - 1, 0, 0, key, forgot=page.head)
        )
        last = next(rows[0] for table, _, rows in page.batches if table == "change")
        if tuple(last) == tx.change(tx.head()):
            return True
    if page.head > 1:
        cause = "The server's tree is in use, and a past cannot be put before another"
        next_step = "Move the vault to a new space, or copy its files into a mount of this one"
        raise BvfsError(errno.ENOTEMPTY, cause, next_step)
    return False


def _upload(client: ServerClient, rows: Rows, packs: Packs, progress: Progress) -> None:
    reader = Reader(rows, packs.fetch, packs.coding)
    missing = uploads.negotiate(client, list(chunks_needed(rows, reader))).chunks
    copies = sorted(
        (copy for chunk in missing for copy in reader.locate(chunk)[:1]), key=lambda c: c[1:3]
    )
    sizes = {copy.chunk: copy.size for copy in copies}
    progress.expect(sum(sizes.values()))
    for group in uploads.packfuls(sizes):
        held = ((chunk, remnants.owned(reader.chunk(chunk))) for chunk in group)
        uploads.upload(client, packs.outbox, packs.coding, held)
        progress.advance(sum(map(sizes.__getitem__, group)))


def from_server(folder: VaultFolder, url: str, progress: Progress) -> None:
    """The replica becomes a vault of its own. Other devices go on with the server."""
    with folder.held(patience=5):
        old = folder.settings()
        assert old.store
        with closing(Catalog(folder.catalog, bytes.fromhex(old.device))) as catalog:
            if replica_state.load(catalog.tx).top != ROOT:
                cause = f"The vault {folder} shows only a part of the server's tree"
                raise BvfsError(errno.EINVAL, cause, "Move one that was mounted without --path")
            new = old._replace(store=as_setting(folder, url))
            prepare_store(url)
            target = archive_of(folder, new)
            new = new._replace(epoch=migrate.claim(target, old))
            packs = Packs(folder.outbox, target.store, Coding(old.hash))
            with closing(ServerClient(old.store)) as client:
                _download(catalog, ServerStore(client), packs, progress)
            folder.save_settings(new)
            catalog.run(provisional.drop_tables)
            _commit(catalog)
        migrate.drop_copies(folder)


def _download(catalog: Catalog, server: ServerStore, packs: Packs, progress: Progress) -> None:
    rows, arrived = catalog.tx, {stored.key for stored in packs.store.list("packs/")}
    elsewhere = [p.id for p in scans.packs(rows) if pack_key(p.id) not in arrived or not p.size]
    # They stay in the outbox, from which the next sync stores them.
    only_here = unsynced.packs(rows) if unsynced.has_tables(rows) else ()
    catalog.run(provisional.forget_packs, [pack for pack in elsewhere if pack not in only_here])
    needed = chunks_needed(rows, Reader(rows, packs.fetch, packs.coding))
    wanted = [chunk for chunk in needed if not chunks.locate(rows, chunk)]
    copies = stored_copies(server, wanted)
    while locations := _write_pack(copies, packs):
        size = packs.ship(locations[0].pack, locations)
        catalog.run(chunks.add_chunks, locations)
        catalog.run(chunks.mark_stored, locations[0].pack, size)
        catalog.commit_part()
        progress.advance(size)
    for chunk in wanted:
        if not chunks.locate(rows, chunk):
            raise Damaged(f"Chunk {chunk.hex()} is missing from the server")
    _commit(catalog)


def _write_pack(copies: Iterator[tuple[Location, bytes]], packs: Packs) -> list[Location]:
    locations = []
    with closing(PackWriter(packs.outbox, packs.coding)) as writer:
        for copy, stored in copies:
            packs.coding.decode(stored, copy)
            locations.append(writer.append_stored(stored, copy))
            if writer.length >= uploads.FULL_PACK_BYTES:
                break
    if not locations:
        writer.path.unlink()
    return locations


def _commit(catalog: Catalog) -> None:
    catalog.commit()
    catalog.sync()
