"""Taking one tenant's rows back to an earlier moment, as a failover does to all of Postgres."""

from bvfs_server.db.connections import connect

_TABLES = """SELECT oid::regclass::text FROM pg_class WHERE relkind = 'r' AND relrowsecurity
    AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = oid AND attname = 'tenant_id')"""


class Image:
    def __init__(self, tenant):
        self._url, self._id = tenant.server.settings.database_url, tenant.id
        with connect(self._url) as owner, owner.transaction():
            owner.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            dump = "SELECT coalesce(json_agg(t), '[]')::text FROM {} t WHERE tenant_id = '{}'"
            self._rows = {
                table: owner.execute(dump.format(table, self._id)).fetchone()[0]
                for (table,) in owner.execute(_TABLES).fetchall()
            }

    def restore(self):
        with connect(self._url) as owner, owner.transaction():
            owner.execute("SET LOCAL session_replication_role = replica")  # No triggers.
            for table, rows in self._rows.items():
                owner.execute(f"DELETE FROM {table} WHERE tenant_id = '{self._id}'")
                if rows != "[]":
                    load = f"SELECT * FROM json_populate_recordset(NULL::{table}, $j${rows}$j$)"
                    owner.execute(f"INSERT INTO {table} OVERRIDING SYSTEM VALUE {load}")
