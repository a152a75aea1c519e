"""A server whose tenants have the rows of filled vaults. It too stays between runs."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from uuid import UUID

import psycopg

from benchmark.processes import progress, run
from benchmark.scale.kept import kept_folder
from bvfs.catalog import replication
from bvfs.catalog.replication import TABLES, TableKind
from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs_server.db.migrate import MIGRATIONS, migrate
from bvfs_server.db.pool import Pool
from bvfs_server.dev.engines import Postgres
from bvfs_server.dev.processes import LOOPBACK, free_port, start_api
from bvfs_server.services.accounts import tenants
from bvfs_server.settings import Settings


class Tenants:
    def __init__(self, folder: Path, database: str, url: str) -> None:
        self._folder, self._database, self.url = folder, database, url

    def token_for(self, vault: Path, kept_as: str | None) -> str:
        """The token of a tenant with this vault's rows. A new replica reads no chunk."""
        memory = self._folder / f"{kept_as}.token"
        if kept_as and memory.exists():
            return memory.read_text()
        progress("Giving the server a copy of the rows")
        with closing(Pool(self._database)) as pool:
            tenant, token = tenants.create(pool, secrets.token_hex(8), "owner@example.org")
        self._copy_rows(vault, tenant.id)
        if kept_as:
            memory.write_text(token)
        return token

    def _copy_rows(self, vault: Path, tenant: UUID) -> None:
        """As the database's owner, since row-level security rules out COPY."""
        with (
            closing(CatalogReader(vault / "catalog.db")) as rows,
            psycopg.connect(self._database) as database,
        ):
            database.execute("SELECT set_config('bvfs.tenant', %s, true)", [str(tenant)])
            for name, table in TABLES.items():
                if table.kind is not TableKind.PLACES:
                    database.execute(f"DELETE FROM {name} WHERE tenant_id = %s", [tenant])
                    with database.cursor().copy(f"COPY {name} ({table.columns}) FROM STDIN") as to:
                        for row in rows.database.execute(f"SELECT {table.columns} FROM {name}"):
                            to.write_row(row)
            database.execute("UPDATE head SET seq = %s WHERE tenant_id = %s", [rows.head(), tenant])
            database.commit()
            database.autocommit = True
            database.execute(f"VACUUM ANALYZE {', '.join(replication.TABLES)}")


@contextmanager
def kept_server() -> Iterator[Tenants]:
    """Postgres and the API. With no worker, nothing indexes the tenants meanwhile."""
    folder, schema = kept_folder() / "server", b"".join(file.read_bytes() for file in MIGRATIONS)
    made_with = folder / "schema.sql"
    if not (made_with.exists() and schema.startswith(made_with.read_bytes())):
        run("rm", "-rf", folder)
    (folder / "store").mkdir(parents=True, exist_ok=True)
    made_with.write_bytes(schema)
    with ExitStack() as stack:
        postgres, port = Postgres(folder), free_port()
        stack.callback(postgres.start().stop)
        migrate(postgres.url)
        settings = Settings(postgres.url, (folder / "store").as_uri(), None)
        stack.callback(start_api(settings, folder / "api.log", port).stop)
        yield Tenants(folder, postgres.url, f"http://{LOOPBACK}:{port}")
