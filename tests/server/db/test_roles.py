"""Several deployments in one cluster, each with an owner that is no superuser."""

import subprocess
import uuid
from contextlib import closing

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from bvfs.model.errors import BvfsError
from bvfs_server.db import roles
from bvfs_server.db.connections import connect
from bvfs_server.db.migrate import MIGRATIONS, migrate
from bvfs_server.db.pool import Pool
from bvfs_server.dev.engines import Postgres
from bvfs_server.services.accounts import tenants, tokens
from bvfs_server.services.search import indexing
from bvfs_server.services.server import Server
from bvfs_server.settings import Settings
from tests.server.clients import Device, read
from tests.servers import administer, http_client, new_tenant, running_api

RIGHTS = """SELECT relname, privilege_type FROM pg_class, aclexplode(relacl)
    WHERE grantee = %s::regrole"""


@pytest.fixture
def admin(postgres):
    with connect(postgres.url) as connection:
        yield connection


@pytest.fixture
def new_owner(admin, postgres):
    """Makes a login with a database of its name, and gives the URL."""

    def make():
        name = f"Owner {uuid.uuid4().hex}"
        admin.execute(f"""CREATE ROLE "{name}" LOGIN CREATEROLE PASSWORD 'word'""")
        admin.execute(f'CREATE DATABASE "{name}" OWNER "{name}"')
        return make_conninfo(postgres.url, user=name, password="word", dbname=name)

    return make


def user_of(url):
    return f'"{conninfo_to_dict(url)["user"]}"'


def assert_works(url):
    with closing(Pool(url)) as pool:
        made, token = tenants.create(pool, uuid.uuid4().hex, "owner@example.org")
        assert tokens.authenticate(pool, token).tenant == made.id


def assert_shut_out(url, neighbour):
    with connect(make_conninfo(neighbour, dbname=conninfo_to_dict(url)["dbname"])) as visitor:
        tables = (
            "SELECT oid::regclass::text FROM pg_class WHERE relnamespace = 2200 AND relkind = 'r'"
        )
        names = [name for (name,) in visitor.execute(tables)]
        assert "signing_key" in names
        for name in names:
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                visitor.execute(f"SELECT FROM {name}")


def install_first_release(admin, url):
    with admin.transaction():
        if admin.execute("SELECT WHERE to_regrole('bvfs_app') IS NULL").rowcount:
            admin.execute("CREATE ROLE bvfs_app")
        admin.execute(f"GRANT bvfs_app TO {user_of(url)}")
    with connect(url) as owner:
        owner.execute("CREATE TABLE migration (name text PRIMARY KEY)")
        for file in MIGRATIONS[:12]:
            owner.execute(file.read_bytes())
            owner.execute("INSERT INTO migration VALUES (%s)", [file.name])


def rows_and_rights(url):
    with connect(url) as database:
        tables = database.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
        rows = {
            name: sorted(database.execute(f'SELECT t::text FROM "{name}" t')) for (name,) in tables
        }
        return rows, set(database.execute(RIGHTS, [roles.name_of(database)]))


@pytest.mark.parametrize("upgraded", [False, True])
def test_one_owner_reads_nothing_of_anothers(admin, new_owner, upgraded):
    one, other = new_owner(), new_owner()
    for url in one, other:
        if upgraded:
            install_first_release(admin, url)
        migrate(url)
        assert_works(url)
    assert_shut_out(one, other)
    assert_shut_out(other, one)


def test_a_role_that_a_neighbour_made_first_is_not_used(new_owner):
    url, neighbour = new_owner(), new_owner()
    with connect(url) as owner, connect(neighbour) as other:
        role = roles.name_of(owner)
        other.execute(f"CREATE ROLE {role}; GRANT {role} TO {user_of(url)}")
    with pytest.raises(BvfsError, match="meant for this database alone"):
        migrate(url)


def test_a_copy_of_a_database_gets_another_role(admin, new_owner, postgres):
    migrate(url := new_owner())
    admin.execute(f"CREATE DATABASE {(name := f'db{uuid.uuid4().hex}')} TEMPLATE {user_of(url)}")
    with pytest.raises(BvfsError, match=r"copied.*bvfs-server migrate"):
        Pool(copy := make_conninfo(postgres.url, dbname=name))
    migrate(copy)
    assert_works(copy)
    with connect(url) as original, connect(copy) as copied:
        assert copied.execute(RIGHTS, [roles.name_of(original)]).fetchall() == []


@pytest.mark.parametrize("when", ["first", "before the first release", "last"])
def test_an_owner_may_have_a_schema_of_their_name(admin, new_owner, when):
    url = new_owner()
    if when == "last":
        migrate(url)
    with connect(url) as owner:
        owner.execute(f"CREATE SCHEMA {user_of(url)}")
    if when == "before the first release":
        install_first_release(admin, url)
    assert bool(migrate(url)) == (when != "last")
    assert_works(url)


def test_the_owners_dump_restores_whole_under_another_owner(new_owner, postgres, tmp_path):
    def run(program, *arguments):
        subprocess.run([Postgres.program().with_name(program), *arguments], check=True, timeout=60)

    def as_superuser(url):
        return make_conninfo(postgres.url, dbname=conninfo_to_dict(url)["dbname"])

    old, new, dump = new_owner(), new_owner(), tmp_path / "bvfs.dump"
    for url in old, new:
        with connect(as_superuser(url)) as database:
            if database.execute(
                "SELECT FROM pg_available_extensions WHERE name = 'vector'"
            ).rowcount:
                database.execute("CREATE EXTENSION vector")
    migrate(old)
    (store := tmp_path / "store").mkdir()
    with (
        Server(settings := Settings(old, store.as_uri())) as server,
        new_tenant(server) as tenant,
        new_tenant(server),
    ):
        with running_api(settings, tmp_path) as api, http_client(api.url, tenant.token) as http:
            Device(http).save(b"a.txt", b"some words")
        indexing.follow(server, tenant.id)
        indexing.read_some(server, tenant.id, b"")
    run("pg_dump", "--enable-row-security", "--format=custom", "--file", dump, old)
    flags = "--no-owner", "--no-acl", "--no-comments", "--single-transaction"
    run("pg_restore", *flags, "--dbname", new, dump)
    assert migrate(new) == 0
    rows, rights = rows_and_rights(as_superuser(new))
    assert (rows, rights) == rows_and_rights(as_superuser(old))
    assert (len(rows["head"]), len(rows["search_words"])) == (2, 1)
    settings = Settings(new, store.as_uri())
    assert administer(settings, "check", "--data")["ok"]
    with Server(settings) as tenant.server:
        assert read(tenant, b"a.txt") == b"some words"
    assert_shut_out(new, old)
