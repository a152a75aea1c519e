"""Every release opens, whole, the vaults, buckets and servers of every earlier one."""

import json
from contextlib import closing

import httpx
import pytest

from bvfs.catalog.sqlite.connection import CatalogReader, create_catalog
from bvfs.model.packing import from_bytes
from bvfs_server.db import listed
from bvfs_server.db.connections import connect
from bvfs_server.db.pool import Pool
from bvfs_server.services.accounts import tenants, users
from bvfs_server.settings import Settings
from tests.damage import has_checksums
from tests.mounts import Mount, bvfs_here
from tests.release import dumps, team
from tests.release.specimen import SUSPECT
from tests.release.survey import TOP, hash_of, narrowed, survey
from tests.server import searching
from tests.server.rest import Rest, ok
from tests.servers import administer, http_client, running_api
from tests.services import set_environment

RELEASES = sorted(dumps.FIXTURES.iterdir())
REMAKE = "scripts/make-fixtures, with --replace if this version was never released"
EDITED = f"A migration was edited. Add a new one instead, or run {REMAKE}"
SQLITE_SCHEMA = "SELECT name, sql FROM sqlite_schema ORDER BY name"
POSTGRES_SCHEMA = """SELECT concat_ws(' ', table_name, column_name, data_type, is_nullable,
        column_default) FROM information_schema.columns WHERE table_schema = 'public'
    UNION SELECT indexdef FROM pg_indexes WHERE schemaname = 'public'
    UNION SELECT concat_ws(' ', tablename, qual) FROM pg_policies"""


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def unpack(request, root, folder, monkeypatch):
    monkeypatch.setenv("BVFS_PASSPHRASE", dumps.PASSPHRASE)
    release = {"release": request.param.name}
    return lambda name: dumps.unpack(request.param / f"{name}.tar.gz", folder) | release


@pytest.fixture
def on_minio(minio, monkeypatch):
    set_environment(monkeypatch, minio.environment())


def assert_same(found, expected):
    assert narrowed(found, expected) == expected


def assert_whole(mount, expected):
    assert_same(survey(mount.path), expected["survey"])
    assert answer("timeline", mount.path / TOP / "project/plan.md")
    if "config" in expected:
        assert_same(answer("config", mount.path), expected["config"])


def assert_goes_on(mount, expected):
    """Its unsealed work is there, and it takes new work and a collection."""
    assert {name: hash_of(mount.path / name) for name in expected["unsaved"]} == expected["unsaved"]
    bvfs_here("restore", mount.path / TOP / "trashed")
    bvfs_here("merge", mount.path / TOP / "fork")
    bvfs_here("gc", mount.path, "--grace", 0)
    assert (mount.path / TOP / "project/plan.md").read_text() == "ONE\ntwo\n3\nfour\nFIVE\n"


def answer(*words):
    return json.loads(bvfs_here(*words, "--json").stdout)


def timeline_of(mount):
    return [each["id"] for each in answer("timeline", mount.path / TOP, "--all", "-n", 1000)]


def assert_store_is_enough(store, folder, expected):
    """Gives its timeline."""
    assert answer("recover", "--store", store, "--vault", folder / "copy")["damage"] == []
    with Mount(folder / "mnt", folder / "copy") as copy:
        assert_whole(copy.mount(), expected)
        return timeline_of(copy)


@pytest.mark.parametrize(("name", "version"), dumps.FORMATS.items())
def test_every_version_of_a_format_has_a_fixture(name, version):
    kept = {json.loads((folder / "formats.json").read_text()).get(name) for folder in RELEASES}
    # One release may bring several migrations.
    wanted = {version} if name in ("catalog", "database") else {*range(1, version + 1)}
    assert wanted <= kept, f"Run {REMAKE}"


@pytest.mark.parametrize("name", ["plain", "other-settings"])
def test_a_vault_opens_whole(unpack, name, folder):
    expected = unpack(name)
    assert answer("ls", SUSPECT, "--vault", folder / "vault")[0]["status"] == "damaged"
    if name == "plain":
        assert_store_is_enough((folder / "vault/store").as_uri(), folder, expected)
    with Mount(folder / "mnt", folder / "vault") as mount:
        assert_whole(mount.mount(), expected)
        assert_goes_on(mount, expected)
        (mount.path / "healing").write_bytes((mount.path / SUSPECT).read_bytes())
        mount.sync()
        assert answer("ls", mount.path / SUSPECT)[0]["status"] == "ready"
    create_catalog(folder / "new.db")
    with (
        closing(CatalogReader(folder / "vault/catalog.db")) as old,
        closing(CatalogReader(folder / "new.db")) as new,
    ):
        assert old.query(SQLITE_SCHEMA) == new.query(SQLITE_SCHEMA), EDITED
        assert old.has_checksums


def test_a_bucket_opens_whole(unpack, on_minio, folder):
    expected = unpack("bucket")
    dumps.load_bucket(folder / "bucket")
    store = json.loads((folder / "vault/vault.json").read_text())["store"]
    stored = assert_store_is_enough(store, folder, expected)
    with Mount(folder / "mnt", folder / "vault") as mount:
        assert_whole(mount.mount(), expected)
        assert timeline_of(mount) == stored
        pins = answer("pin", mount.path / "closed")["pins"]
        assert {f"{mount.path}{pin}" for pin in expected["pins"]} < {*pins}
        assert has_checksums(folder / "vault")
        assert_goes_on(mount, expected)


def test_a_server_opens_whole(unpack, on_minio, folder, postgres, new_database, monkeypatch):
    expected = unpack("server")
    tokens, settings = expected["tokens"], Settings(new_database(), expected["store"])
    dumps.load_bucket(folder / "bucket")
    dumps.load_database(settings.database_url, folder / "database")
    administer(settings, "migrate")
    with connect(settings.database_url) as old, connect(postgres.url) as new:
        assert {*old.execute(POSTGRES_SCHEMA)} == {*new.execute(POSTGRES_SCHEMA)}, EDITED
    monkeypatch.setenv("BVFS_TOKEN", tokens["owner"])
    with running_api(settings, folder) as api, http_client(api.url, tokens["owner"]) as http:
        assert searching.paths(http, "draft")  # Also before the indexer has read everything again.
        assert_team_is_whole(settings, http, expected)
        folders = http.get("/v1/search", params={"q": TOP})
        assert f"/{TOP}" in [hit["node"]["path"] for hit in folders.json()]
        assert "binary" in folders.headers["Bvfs-Known-Only-By-Name"]
        assert status_of(http, SUSPECT) == "damaged"
        administer(settings, "scrub")
        assert status_of(http, SUSPECT) == "ready"
        team.send(http, expected["upload"], 5, b" half")
        assert Rest(http).read("upload") == b"first half"
        with Mount(folder / "mnt", folder / "guest", env={"BVFS_TOKEN": tokens["guest"]}) as guest:
            guest.mount("--server", api.url)
            assert "may only view" in (guest.path / "parked").read_text()
            (guest.path / "parked").unlink()
            guest.sync()
            assert answer("timeline", guest.path / "moved")
            assert hash_of(guest.path / "moved") == expected["survey"][TOP][f"{TOP}/noise"]["hash"]
        assert_view_has_the_same_activities(settings, folder / "guest")
        with Mount(folder / "mnt", folder / "vault") as mount:
            mount.mount("--server", api.url).sync()
            served = Rest(http).activities(TOP, all=True)
            assert timeline_of(mount) == [each["id"] for each in served]
            assert answer("timeline", mount.path / "edited")[0]["author"] == team.OWNER
            assert has_checksums(folder / "vault") and has_checksums(folder / "guest")
            assert_whole(mount, expected)
            assert_goes_on(mount, expected)
        assert Rest(http).read("edited") == b"THE last version\n"
    assert administer(settings, "check", "--data")["ok"]


def test_a_server_comes_back_whole_from_its_store(unpack, on_minio, folder, new_database):
    expected = unpack("server")
    dumps.load_bucket(folder / "bucket")
    settings, token = Settings(new_database(), expected["store"]), expected["tokens"]["owner"]
    assert [each["tenant"] for each in administer(settings, "recover")] == ["acme"]
    with running_api(settings, folder) as api, http_client(api.url, token) as http:
        assert_team_is_whole(settings, http, expected)
        with Mount(folder / "mnt", folder / "new", env={"BVFS_TOKEN": token}) as mount:
            assert_whole(mount.mount("--server", api.url), expected)


def assert_view_has_the_same_activities(settings, vault):
    """So the guest's mount can load its view again."""
    device = bytes.fromhex(json.loads((vault / "vault.json").read_text())["device"])
    sql = """SELECT since, fields FROM guest_row WHERE device = ? AND kind = 'activity'
        ORDER BY since"""
    with closing(Pool(settings.database_url)) as pool:
        (tenant,) = tenants.every(pool)
        told = [(seq, from_bytes(fields)[0]) for seq, fields in pool.query(tenant.id, sql, device)]
    with closing(CatalogReader(vault / "catalog.db")) as rows:
        assert rows.query("SELECT seq, id FROM activity ORDER BY seq") == told
    assert told[0][0] == 1


def status_of(http, path):
    return ok(http.get("/v1/nodes/root", params={"path": path}))["status"]


def assert_team_is_whole(settings, http, expected):
    assert_same(team.survey_team(settings, http), expected["team"])
    with closing(Pool(settings.database_url)) as pool:
        homes = users.organisations_of(pool, team.OWNER)
        assert users.check_password(pool, homes, team.OWNER, team.PASSWORD)
        counted = pool.query(None, "SELECT used_bytes FROM tenant WHERE id = organisation")
        assert counted == [(tenants.usage(pool, homes[0]).used_bytes,)]
        with pool.session(homes[0]) as session:
            assert listed.differences(session) == 0
    (first,) = ok(http.get("/v1/spaces"))
    assert (first["name"], first["role"], first["first"]) == ("acme", "owner", True)
    if expected["release"] == "0.1.0":
        assert "reaches only the first" in http.post("/v1/spaces", json={"name": "new"}).text
    with http_client(http.base_url, expected["tokens"]["revoked"]) as revoked:
        assert revoked.get("/v1/nodes/root").status_code == 401
    with httpx.Client(base_url=http.base_url, timeout=60, trust_env=False) as anyone:
        assert anyone.get(expected["link"]).status_code == 401
        shared = anyone.get(expected["link"], auth=("", team.PASSWORD))
        assert shared.text == "one node, two names\n"
