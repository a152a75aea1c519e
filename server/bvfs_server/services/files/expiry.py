"""Dropping what was begun and abandoned."""

from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks
from bvfs.content.pack import pack_key
from bvfs.model.ids import time_of
from bvfs.model.records import PackState
from bvfs.namespace.history.ages import Ages
from bvfs_server.services.files import uploads
from bvfs_server.services.server import Server
from bvfs_server.services.sync.storage import STAGING, staging_key
from bvfs_server.services.upkeep import lifecycle


def upload_lifetime(server: Server, tenant: UUID) -> int:
    ages = lifecycle.ages(server.pool, tenant)
    return ages.get(lifecycle.Rule.UPLOADS, server.settings.upload_lifetime)


def old_time(server: Server, tenant: UUID, age: int) -> int:
    with server.pool.reading(tenant) as rows:
        return max(Ages(rows).old_time(age), 0)


def expire_uploads(server: Server, tenant: UUID, before: int) -> None:
    """Those that began before this time, and whatever was PUT to a URL after its commit."""
    uploads.expire(server, tenant, before)
    store = server.store_of(tenant)
    staged = {found.key for found in store.list(STAGING)}  # First: a row comes before its object.
    with server.pool.session(tenant) as session:
        session.query("DELETE FROM upload WHERE created < ?", before)
        session.query("DELETE FROM promised WHERE since < ?", before)
        wanted = session.query("SELECT account, id FROM upload WHERE committed IS NULL")
        begun = chunks.packs_in_state(Rows(session), PackState.WRITING)
        old = [pack for pack in begun if time_of(pack) < before]
        drop = "DELETE FROM pack WHERE id = ANY(?) AND state = ? RETURNING id"
        dropped = session.query(drop, old, PackState.WRITING.value)
    for key in staged - {staging_key(*upload) for upload in wanted}:
        store.delete(key)
    for (pack,) in dropped:
        store.delete(pack_key(pack))
