import json

from tests.mounts import bvfs
from tests.server.clients import Device


def test_devices_are_listed_and_revoked(api, tenant, http):
    Device(http, "laptop").pull(1)
    there = {"env": {"BVFS_TOKEN": tenant.token}}
    (found,) = json.loads(bvfs("devices", "--server", api.url, "--json", **there).stdout)
    assert (found["name"], found["cursor"], found["revoked"]) == ("laptop", 1, None)
    bvfs("devices", "--server", api.url, "revoke", "laptop", **there)
    assert http.get("/v1/devices").json()[0]["revoked"]
