"""What every service works with: the settings, Postgres and the store."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.content.coding import Coding
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.stores.protocol import Abilities, Store, StoredObject
from bvfs.stores.urls import open_store
from bvfs_server.db.ephemera import Ephemera, SharedEphemera
from bvfs_server.db.pool import Pool
from bvfs_server.settings import Settings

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


class Server:
    """One for each process. It holds no state but connections, and is safe in any thread."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.store = open_store(settings.store_url)
        self.ephemera = SharedEphemera(settings.redis_url) if settings.redis_url else Ephemera()
        self.pool = Pool(settings.database_url)
        with self.pool.session(None) as session:
            self.signing_key: bytes = session.query("SELECT key FROM signing_key")[0][0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.close()
        self.ephemera.close()

    def store_of(self, tenant: UUID) -> TenantStore:
        return TenantStore(self.store, f"{tenant}/")

    def packs_of(self, tenant: UUID, outbox: Path = _NO_OUTBOX) -> Packs:
        """Only whoever writes packs needs an outbox."""
        return Packs(outbox, self.store_of(tenant), CODING)

    def reader_of(self, tenant: UUID, rows: Rows) -> Reader:
        return Reader(rows, self.packs_of(tenant).fetch, CODING)
