"""Taking in a vault's rows, with their past, as a new tenant's tree."""

import errno
from collections.abc import Iterator
from typing import IO, Any

import psycopg

from bvfs.catalog import replication
from bvfs.catalog.replication import TABLES, Batch, TableKind
from bvfs.catalog.rows import Rows
from bvfs.model import activities, shapes
from bvfs.model.errors import BvfsError
from bvfs.model.packing import stream_from
from bvfs.namespace import paths
from bvfs.namespace.config import TreeConfig
from bvfs.protocol import wire
from bvfs.upkeep.check import check
from bvfs_server.db import listed
from bvfs_server.db.writing import writing
from bvfs_server.errors import Misuse
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import audit
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.server import CODING, Server


def take_in(server: Server, caller: Caller, body: IO[bytes]) -> wire.Done:
    """All of it or none, and only if it then passes `check`. Mounts of the empty tree reload."""
    caller.require(Role.OWNER)
    with writing(server.pool, caller.tenant) as tx:
        if tx.head() > 1:
            raise BvfsError(errno.ENOTEMPTY, "The space's tree is in use", "Make a new space")
        for table in "change", "activity", "node":
            tx.write(f"DELETE FROM {table}")
        config = TreeConfig()
        try:
            for batch in _batches(body):
                if batch.table == wire.CONFIG_BATCH:
                    config = shapes.checked(TreeConfig, batch.rows[0])
                else:
                    replication.apply_batch(tx.session, batch)
            tx.session.send()
        except (
            ValueError,
            TypeError,
            LookupError,
            psycopg.DataError,
            psycopg.IntegrityError,
            psycopg.ProgrammingError,
        ) as error:
            raise Misuse(f"The vault's rows cannot be read: {type(error).__name__}") from error
        tenant_config.put(tx.session, caller, config)
        tx.write("CALL analyze_grown_tables()")  # Or `check` is planned for empty tables.
        rows = Rows(tx.session)
        for problem in check(
            rows, server.reader_of(caller.tenant, rows), server.packs_of(caller.tenant)
        ):
            raise Misuse(f"The vault is refused. {problem.cause}", "Run `bvfs check` on it")
        tx.write("UPDATE counter SET value = (SELECT max(inode) FROM node) WHERE name = 'inode'")
        tx.write("UPDATE head SET epoch = epoch + 1")
        listed.rebuild(tx.session)
        tx.reload()
        audit.record(tx.session, caller.email, "tenant.import", f"up to @{tx.head()}")
    return wire.Done()


def _batches(body: IO[bytes]) -> Iterator[Batch]:
    for each in stream_from(body, wire.BODY_BYTES):
        batch = shapes.checked(Batch, each)
        if batch.table == wire.CONFIG_BATCH:
            yield batch
            continue
        wire.require_known([batch])
        # Where chunks lie is the server's own to say.
        if TABLES[batch.table].kind is TableKind.PLACES:
            raise ValueError(batch.table)
        for row in batch.rows:
            _verify(batch.table, dict(zip(batch.columns, row, strict=True)))
        yield batch


def _verify(table: str, row: dict[str, Any]) -> None:
    """What other devices would choke on, and `check` does not look for."""
    if table == "entry":
        paths.check_entry(row["parent"], row["name"])
    elif table == "change":
        wire.read_operation(row["operation"])
    elif table == "activity":
        known_as = 0 if row["id"] == activities.NOBODY else row["id"]
        fields = known_as, "", row["program"], row["name"], row["undoes"]
        activities.checked(shapes.checked(activities.Activity, fields))
    elif table == "page" and CODING.digest(row["data"]) != row["id"]:
        raise Misuse("A page of a manifest does not match its hash")
