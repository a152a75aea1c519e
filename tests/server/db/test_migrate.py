from contextlib import closing

import pytest
from psycopg.conninfo import make_conninfo

from bvfs.catalog.sqlite.connection import CatalogReader, create_catalog
from bvfs.model.errors import BvfsError, NewerFormat
from bvfs_server.db import roles
from bvfs_server.db.connections import connect
from bvfs_server.db.migrate import MIGRATIONS, migrate
from bvfs_server.db.pool import Pool
from bvfs_server.services.accounts import tenants, tokens

# Tables that hold nothing of any tenant's.
SHARED = {"migration", "tenant", "account", "signing_key"}
# The catalog's tables that only a mount reads.
MOUNTS_OWN = set()
TYPES = {"BLOB": "bytea", "INTEGER": "bigint", "TEXT": "text"}
TABLES = "pg_class c WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p')"


@pytest.fixture
def owner(postgres):
    with connect(postgres.url) as connection:
        yield connection


def test_every_table_has_its_forced_policy(owner):
    """A restrictive policy beside it can only hide more, and the role is not the owner."""
    sql = f"""SELECT relname, relrowsecurity AND relforcerowsecurity, array(
        SELECT pg_get_expr(polqual, polrelid) FROM pg_policy
            WHERE polrelid = c.oid AND polpermissive
            AND polroles <> ARRAY['pg_database_owner'::regrole::oid])
        FROM {TABLES}"""
    found = {name: rest for name, *rest in owner.execute(sql) if name not in SHARED}
    policy = "(tenant_id = ( SELECT current_tenant() AS current_tenant))"
    assert "node" in found
    assert found == {name: [True, [policy]] for name in found}, "CALL contain(...) on a new table"


def test_only_the_words_of_search_are_narrowed_further(owner):
    """Elsewhere it would hide rows from a writer, or from the collector of garbage."""
    sql = "SELECT tablename, cmd FROM pg_policies WHERE permissive = 'RESTRICTIVE'"
    assert sorted(owner.execute(sql)) == [("search_name", "SELECT"), ("search_words", "SELECT")]


def test_every_unique_key_starts_with_the_tenant(owner):
    sql = """SELECT tablename, indexdef FROM pg_indexes
        WHERE schemaname = 'public' AND indexdef LIKE '%UNIQUE%'"""
    keys = [key for table, key in owner.execute(sql) if table not in SHARED]
    assert keys
    assert [key for key in keys if "(tenant_id" not in key] == []


def test_the_catalog_has_the_tables_and_columns_of_a_vaults(owner, tmp_path):
    create_catalog(tmp_path / "catalog.db")
    sql = """SELECT t.name, c.name, c.type, c."notnull" OR c.pk FROM sqlite_schema t,
        pragma_table_info(t.name) c WHERE t.type = 'table'"""
    with closing(CatalogReader(tmp_path / "catalog.db")) as vault:
        rows = [row for row in vault.query(sql) if row[0] not in MOUNTS_OWN]
    wanted = {(table, column, TYPES[kind], bool(needed)) for table, column, kind, needed in rows}
    sql = """SELECT table_name, column_name, data_type, is_nullable = 'NO'
        FROM information_schema.columns WHERE table_name = ANY(%s) AND table_schema = 'public'
        AND column_name <> 'tenant_id'"""
    found = set(owner.execute(sql, ([row[0] for row in rows],)))
    assert found == wanted, "Make the same change in server/bvfs_server/db/migrations"


def test_a_new_tenant_has_the_counters_of_a_vault(tenant, tree):
    sql = "SELECT name FROM counter ORDER BY name"
    with tenant.session() as session:
        assert session.query(sql) == tree.rows.query(sql)


def test_queries_run_under_a_role_that_cannot_bypass_the_policies(server, owner):
    with server.pool.session(None) as session:
        sql = "SELECT rolname, rolsuper, rolbypassrls FROM pg_roles WHERE rolname = current_user"
        assert session.query(sql) == [(roles.name_of(owner), False, False)]


def test_a_role_that_can_bypass_them_is_refused(owner, postgres):
    owner.execute(f"ALTER ROLE {roles.name_of(owner)} BYPASSRLS")
    try:
        with pytest.raises(BvfsError, match="can bypass"):
            Pool(postgres.url)
    finally:
        owner.execute(f"ALTER ROLE {roles.name_of(owner)} NOBYPASSRLS")


def test_migrations_only_go_forward(owner, postgres):
    owner.execute("CREATE DATABASE fresh")
    url = postgres.url.removesuffix("postgres") + "fresh"
    with pytest.raises(BvfsError, match="bvfs-server migrate"):
        Pool(url)
    assert [migrate(url), migrate(url)] == [len(MIGRATIONS), 0]
    with connect(url) as fresh:
        fresh.execute("INSERT INTO migration VALUES ('999_future.sql')")
    for start in (migrate, Pool):
        with pytest.raises(NewerFormat):
            start(url)


def test_migrations_are_known_by_name_and_not_by_count(new_database, monkeypatch):
    url = new_database()
    with monkeypatch.context() as patch:
        with_a_gap = [file for file in MIGRATIONS if file.name != "008_consumers.sql"]
        patch.setattr("bvfs_server.db.migrate.MIGRATIONS", with_a_gap)
        ran = migrate(url)
    assert migrate(url) == len(MIGRATIONS) - ran
    with connect(url) as database:
        assert database.execute("SELECT FROM webhook").rowcount == 0
        database.execute("UPDATE migration SET name = 'other.sql' WHERE name = '009_search.sql'")
    with pytest.raises(NewerFormat):
        migrate(url)


def test_an_owner_that_is_no_superuser_is_enough(owner, postgres):
    owner.execute("CREATE ROLE plain LOGIN PASSWORD 'plain'")
    owner.execute("CREATE DATABASE plain OWNER plain")
    url = make_conninfo(postgres.url, user="plain", password="plain", dbname="plain")
    with pytest.raises(BvfsError, match="Have an administrator run `CREATE ROLE") as refusal:
        migrate(url)
    owner.execute(refusal.value.next_step.split("`")[1])
    migrate(url)
    with closing(Pool(url)) as pool:
        made, token = tenants.create(pool, "plain", "owner@example.org")
        assert tokens.authenticate(pool, token).tenant == made.id
    with connect(url) as plain:
        assert plain.execute("SELECT FROM node").rowcount == 0
