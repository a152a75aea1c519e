"""What every service works with: the settings, Postgres and the store."""

import hmac
from base64 import urlsafe_b64encode
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Self
from uuid import UUID

from cryptography.fernet import Fernet

from bvfs.catalog.rows import Rows
from bvfs.content.coding import Coding
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Location
from bvfs.stores.bucket import Tuning
from bvfs.stores.protocol import Abilities, Store, StoredObject
from bvfs.stores.retrying import RetryingStore
from bvfs.stores.urls import open_store
from bvfs_server.db import sites
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.session_store import RedisSessionStore, SessionStore
from bvfs_server.db.sites import HOME, Site
from bvfs_server.services.placed_store import PlacedStore
from bvfs_server.settings import Settings

if TYPE_CHECKING:
    from bvfs_server.db.opensearch import Cluster

CODING = Coding()  # Every tenant's: the server must be able to hash what it is sent.

_NO_OUTBOX = Path("/nonexistent")


@dataclass(frozen=True)
class TenantStore:
    """One tenant's part of a store, under the keys that a vault would use."""

    inner: Store
    prefix: str

    @property
    def url(self) -> str:
        return self.inner.url

    @property
    def abilities(self) -> Abilities:
        return self.inner.abilities

    def put(self, key: str, data: bytes, *, if_absent: bool = False) -> None:
        self.inner.put(self.prefix + key, data, if_absent=if_absent)

    def put_file(self, key: str, path: Path) -> None:
        self.inner.put_file(self.prefix + key, path)

    def read(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        return self.inner.read(self.prefix + key, offset, length)

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        for found in self.inner.list(self.prefix + prefix):
            yield found._replace(key=found.key.removeprefix(self.prefix))

    def delete(self, key: str) -> None:
        self.inner.delete(self.prefix + key)

    def abort_uploads(self, older_than_ns: int) -> int:
        return 0  # A store drops them for all tenants at once, which is the expiry worker's job.


def tuning_of(site: Site) -> Tuning:
    return Tuning(region=site.region, storage_class=site.storage_class)


def _open_site(site: Site) -> RetryingStore:
    return open_store(site.url, tuning_of(site), existing=True)


def _open_cluster(url: str) -> "Cluster":
    from bvfs_server.db.opensearch import Cluster

    return Cluster(url)


class Server:
    """One for each process. It holds no state but connections, and is safe in any thread."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.store = open_store(settings.store_url)
        self.ephemera = (
            RedisSessionStore(settings.redis_url) if settings.redis_url else SessionStore()
        )
        self.opensearch = _open_cluster(url) if (url := settings.opensearch_url) else None
        self._open_site = cache(_open_site)
        self.pool = Pool(settings.database_url)
        self.signing_key: bytes = self.pool.query(None, "SELECT key FROM signing_key")[0][0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.close()
        self.ephemera.close()
        if self.opensearch:
            self.opensearch.close()

    def sign(self, message: bytes) -> bytes:
        return hmac.digest(self.signing_key, message, "sha256")

    def cipher(self, purpose: bytes) -> Fernet:
        """For what leaves the server's hands, and must be neither read nor forged."""
        return Fernet(urlsafe_b64encode(self.sign(purpose)))

    def store_at(self, site: Site) -> RetryingStore:
        return self.store if site == HOME else self._open_site(site)

    def store_of(self, tenant: UUID, site: Site = HOME) -> TenantStore:
        return TenantStore(self.store_at(site), f"{tenant}/")

    def packs_of(self, tenant: UUID, outbox: Path = _NO_OUTBOX) -> Packs:
        """Only whoever writes packs needs an outbox."""
        store = PlacedStore(partial(self.store_of, tenant), partial(self.pool.session, tenant))
        return Packs(outbox, store, CODING)

    def packs_in(self, tenant: UUID, held: DbSession) -> Packs:
        """For whoever holds a connection."""
        store = PlacedStore(partial(self.store_of, tenant), lambda: nullcontext(held))
        return Packs(_NO_OUTBOX, store, CODING)

    def reader_of(self, tenant: UUID, rows: Rows) -> Reader:
        """A read keeps a pack in the hot tier, unless `rows` holds a connection.

        Whoever holds one must not wait for a second: all may be waiting for its lock.
        """
        if isinstance(held := rows.database, DbSession):
            return Reader(rows, self.packs_in(tenant, held).fetch, CODING)
        packs, noted = self.packs_of(tenant), set[PackId]()

        def fetch(chunk: ChunkId, copies: list[Location]) -> bytes:
            if new := {copy.pack for copy in copies} - noted:
                noted.update(new)
                with self.pool.session(tenant) as session:
                    sites.note_read(session, new)
            return packs.fetch(chunk, copies)

        return Reader(rows, fetch, CODING)
