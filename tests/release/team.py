"""What only a server's fixture holds: people, shares, rules and uploads."""

import json
import os
import signal
import time
from base64 import b64encode
from contextlib import closing, contextmanager
from types import SimpleNamespace

import httpx

from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.catalog.tables import clocks
from bvfs.stores.urls import open_store
from bvfs_server.db.pool import Pool
from bvfs_server.services.accounts import tenants, users
from bvfs_server.services.server import Server
from tests.mounts import bvfs_here
from tests.release.specimen import SUSPECT, rotten
from tests.release.survey import TOP, in_utc
from tests.server import searching
from tests.server.rest import Rest, ok
from tests.servers import administer

TENANT = ("--tenant", "acme")
OWNER, GUEST, PASSWORD = "owner@example.org", "guest@example.org", "a fixture's password"
FOR_EVER = "36500d"
TUS = {"Tus-Resumable": "1.0.0"}
_ADMINISTERED = ("user list", "placement list", "lifecycle", "webhook list", "usage")
_SOUGHT = ("draft", '"two names"', "attrib*", "plan")


def enrol(settings, second_store):
    """Gives the tokens."""
    owner = administer(settings, "tenant", "create", "acme", "--email", OWNER)["token"]
    guest = administer(settings, "user", "add", GUEST, *TENANT, "--role", "guest")["token"]
    revoked = administer(settings, "token", "create", OWNER, *TENANT, "--name", "revoked")
    administer(settings, "token", "revoke", revoked["id"], *TENANT)
    for action in "add", "remove":
        administer(settings, "user", action, "former@example.org", *TENANT)
    administer(settings, "quota", "acme", "10G")
    administer(settings, "lifecycle", *TENANT, "--versions", FOR_EVER, "--uploads", FOR_EVER)
    stores = f"{second_store}/first", "--second", f"{second_store}/second"
    administer(settings, "placement", "set", "hot", *stores, *TENANT)
    pool = Pool(settings.database_url)
    users.set_password(pool, tenants.named(pool, "acme").id, OWNER, PASSWORD)
    pool.close()
    return {"owner": owner, "guest": guest, "revoked": revoked["token"]}


@contextmanager
def quarantine(settings, http):
    """For a new tenant. Meanwhile a chunk is damaged. Its pack is put back, and its row stays."""
    ok(http.put(f"/v1/content/{SUSPECT}", content=b"in quarantine\n"))
    store = open_store(settings.store_url)
    (key,) = (each.key for each in store.list("") if "/packs/" in each.key)
    store.put(key, rotten(sound := store.read(key)))
    administer(settings, "scrub", status=1)
    yield
    store.put(key, sound)


def share(mount, http):
    """Gives the addresses of a link and of half an upload."""
    bvfs_here("share", "add", mount.path / TOP / "project", "--with", GUEST)
    bvfs_here("lock", mount.path / TOP / "notes.md")
    terms = "--link", "--expires", FOR_EVER, "--password", PASSWORD, "--max-downloads", 9, "--json"
    link = json.loads(bvfs_here("share", "add", mount.path / TOP / "linked", *terms).stdout)
    begun = {"Upload-Length": "10", "Upload-Metadata": f"path {b64encode(b'upload').decode()}"}
    upload = http.post("/v1/tus", headers=TUS | begun).headers["Location"]
    send(http, upload, 0, b"first")
    return {"link": httpx.URL(link["url"]).path, "upload": httpx.URL(upload).path}


def send(http, upload, offset, data):
    headers = {"Upload-Offset": str(offset), "Content-Type": "application/offset+octet-stream"}
    ok(http.patch(upload, content=data, headers=TUS | headers))


def survey_team(settings, http):
    found = {line: administer(settings, *line.split(), *TENANT) for line in _ADMINISTERED}
    found["quota"] = administer(settings, "quota", "acme")["quota_bytes"]
    found["shares"] = ok(http.get("/v1/shares"))
    found["audit"] = ok(http.get("/v1/audit", params={"action": "share.add"}))
    found["devices"] = sorted(each["name"] for each in ok(http.get("/v1/devices")))
    found["versions"] = Rest(http).items("versions", f"{TOP}/notes.md")
    with Server(settings) as server:
        (tenant,) = tenants.every(server.pool)
        searching.catch_up(SimpleNamespace(server=server, id=tenant.id))
    found["search"] = {query: sorted(searching.paths(http, query)) for query in _SOUGHT}
    assert all(found["search"].values())
    return json.loads(in_utc(json.dumps(found)))


def arrive_late(mount, api, http):
    """A change that reaches the server after a younger one."""
    api.kill()
    (mount.path / "late").mkdir()
    os.kill(mount.daemon.pid, signal.SIGSTOP)
    try:
        time.sleep(1.5)
        api.start()
        Rest(http).put("younger", b"first to arrive\n")
    finally:
        os.kill(mount.daemon.pid, signal.SIGCONT)
    mount.sync()
    with closing(CatalogReader(mount.vault / "catalog.db")) as rows:
        assert clocks.has_latecomers(rows)
