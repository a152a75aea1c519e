import re

import pytest

from tests.server.api.rest.test_tus import create
from tests.server.rest import ok
from tests.server.sharing import share
from tests.servers import http_client, running_api

PUBLIC = "https://files.example.org/team"


@pytest.fixture
def proxied(server, tenant, tmp_path, monkeypatch):
    monkeypatch.setenv("BVFS_PUBLIC_URL", PUBLIC)
    with running_api(server.settings, tmp_path) as api, http_client(api.url, tenant.token) as http:
        yield http


def test_every_address_that_is_handed_out_is_the_public_one(proxied, rest):
    rest.put("folder/file", b"data")
    upload = ok(proxied.post("/v1/files", json={"path": "new", "size": 1}))
    link = share(proxied, "folder", link=True)["url"]
    for url in (
        link,
        upload["url"],
        ok(proxied.get(f"/v1/files/{upload['upload_id']}"))["parts"][0]["url"],
        create(proxied, 1).headers["location"],
        proxied.post("/v1/tus/").headers["location"],
    ):
        assert re.match(f"{PUBLIC}/(v1|s)/", url)
    assert proxied.put(upload["url"].removeprefix(PUBLIC), content=b"x").is_success
    path = link.removeprefix(PUBLIC)
    assert f'href="/team{path}/file"' in proxied.get(path, headers={"Accept": "text/html"}).text
