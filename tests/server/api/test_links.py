import io
import random
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from zipfile import ZipFile

import httpx
import pytest

from bvfs.model.limits import MIB
from bvfs_server.services.accounts import tenants
from tests.server.clients import new_file, new_folder
from tests.server.sharing import revoke, share
from tests.servers import running_api

BROWSER = {"Accept": "text/html,*/*"}


@pytest.fixture
def visitor(api):
    with httpx.Client(base_url=api.url, trust_env=False, timeout=60) as client:
        yield client


def test_a_file_link_gives_a_program_the_bytes_and_a_browser_a_page(rest, visitor, tenant):
    rest.put("private/<b>.html", b"<script>")
    made = share(rest.http, "private/<b>.html", link=True)
    created, expires = (datetime.fromisoformat(made[name]) for name in ("created", "expires"))
    assert expires - created == timedelta(days=7)
    page = visitor.get(made["url"], headers=BROWSER)
    assert "&lt;b&gt;.html" in page.text and "<b>" not in page.text and "private" not in page.text
    for got in visitor.get(made["url"]), visitor.get(made["url"] + "?download", headers=BROWSER):
        assert got.content == b"<script>"
        assert got.headers["content-disposition"].startswith("attachment")
        assert got.headers["content-security-policy"].startswith("sandbox")
    tenants.set_status(tenant.server.pool, tenant.id, "suspended")
    assert visitor.get(made["url"]).status_code == 404


def test_a_folder_link_opens_all_below_it_and_nothing_else(rest, visitor, device):
    rest.put("private/secret", b"secret")
    rest.put("private/folder/sub/a%3F%23.txt", b"a")
    folder = rest.put("private/folder/empty", b"") and rest.ask("GET", "", "private/folder").json()
    top = bytes.fromhex(folder["id"].replace("-", ""))
    device.apply(
        new_file(b"caf\xe9\nx", b"a", top),
        new_folder(b"hollow", top),
        new_file(b"out", None, top)._replace(mode=0o120777, target=b"../secret"),
    )
    url = share(rest.http, "private/folder", link=True)["url"]
    with ZipFile(io.BytesIO(visitor.get(url).content)) as archive:
        held = {name: archive.read(name) for name in archive.namelist()}
    files = {"caf__x": b"a", "empty": b"", "sub/a?#.txt": b"a"}
    assert held == {**files, "hollow/": b"", "sub/": b""}

    def follow(url):
        text = visitor.get(url, headers=BROWSER).raise_for_status().text
        assert "private" not in text
        return re.findall(r'<a class="item" href="([^"]*)"', text)

    hollow, sub, *rest_of_them = follow(url)
    assert follow(hollow) == []
    assert [visitor.get(each).content for each in (*follow(sub), *rest_of_them)] == [
        b"a",
        b"a",
        b"",
    ]
    for path in "out", "out/x", "%2E%2E/secret", "..%2Fsecret", "missing", "empty/x", ".bvfs":
        refusal = visitor.get(f"{url}/{path}")
        assert refusal.is_client_error and "private" not in refusal.text, path
    assert "private" not in visitor.get(f"{url}/empty", headers={"If-Match": '"x"'}).text


def test_a_password_guards_the_name_and_the_bytes(rest, visitor):
    rest.put("plans", b"data")
    url, other = (share(rest.http, "plans", link=True, password="sésame")["url"] for _ in "12")
    for asked in {}, {"auth": ("", "wrong")}, {"headers": {"Authorization": "Basic é".encode()}}:
        assert visitor.get(url, **asked).status_code == 401
    assert visitor.get(url, auth=("", "sésame")).content == b"data"
    assert visitor.post(url, data={"password": "sésame"}).content == b"data"
    form = visitor.get(url, headers=BROWSER).text
    assert 'type="password"' in form and "plans" not in form
    assert "is wrong" in visitor.post(url, data={"password": "x"}, headers=BROWSER).text
    opened = visitor.post(url, data={"password": "sésame"}, headers=BROWSER, follow_redirects=True)
    assert "plans" in opened.text
    assert visitor.get(f"{url}?download", headers=BROWSER).content == b"data"
    cookie = {"Cookie": f"bvfs_link={visitor.cookies['bvfs_link']}"}
    assert visitor.get(other, headers=cookie).status_code == 401


def test_a_download_limit_holds_under_concurrent_requests(rest, visitor):
    etag = rest.put("file", b"data")["etag"]
    url = share(rest.http, "file", link=True, max_downloads=3)["url"]
    assert visitor.head(url).status_code == visitor.get(url, headers=BROWSER).status_code == 200
    assert visitor.get(url, headers={"If-None-Match": etag}).status_code == 304
    with ThreadPoolExecutor(12) as threads:
        headers = [{}, {"Range": "bytes=0-"}] * 12
        got = list(threads.map(lambda each: visitor.get(url, headers=each), headers))
    assert (
        sorted(each.content == b"data" or each.status_code for each in got) == [1] * 3 + [410] * 21
    )


def test_behind_a_tls_proxy_no_cookie_travels_in_the_clear(rest, server, tmp_path, monkeypatch):
    rest.put("plans", b"data")
    path = httpx.URL(share(rest.http, "plans", link=True, password="sesame")["url"]).path
    monkeypatch.setenv("BVFS_PUBLIC_URL", "https://files.example.org")
    with running_api(server.settings, tmp_path) as api, httpx.Client(trust_env=False) as http:
        http.timeout = 60
        unlocked = http.post(api.url + path, data={"password": "sesame"}, headers=BROWSER)
        for reply in unlocked, http.get(f"{api.url}/sign-in"):
            assert "; Secure" in reply.headers["set-cookie"]


def test_a_chat_apps_preview_uses_up_nothing(rest, visitor):
    rest.put("file", b"the bytes")
    url = share(rest.http, "file", link=True, max_downloads=1)["url"]
    for agent in (
        "Slackbot-LinkExpanding 1.0",
        "TelegramBot (like TwitterBot)",
        "WhatsApp/2.23.20.0 A",
        "facebookexternalhit/1.1",
        "Mozilla/5.0 (compatible; Discordbot/2.0)",
        "Mozilla/5.0 (Windows NT 6.1; WOW64) SkypeUriPreview Preview/0.5",
    ):
        for query in "", "?download":
            got = visitor.get(url + query, headers={"User-Agent": agent, "Range": "bytes=0-32767"})
            assert "<title>file" in got.text and "the bytes" not in got.text
    phone = {"User-Agent": "Mozilla/5.0 (Linux; Android 10; CUBOT X30) Chrome/120.0 Mobile"}
    assert visitor.get(f"{url}?download", headers=phone).content == b"the bytes"
    assert visitor.get(url).status_code == 410


def test_the_parts_of_a_download_count_once_and_give_no_endless_copies(rest, visitor):
    def part(span, address="192.0.2.1", path="file", method="GET"):
        headers = {"Range": f"bytes={span}", "X-Forwarded-For": address}
        got = visitor.request(method, f"{url}/{path}", headers=headers)
        return got.content if got.is_success else got.status_code

    for name in "file", "other":
        rest.put(f"folder/{name}", b"0123456789")
    url = share(rest.http, "folder", link=True, max_downloads=1)["url"]
    assert [part("6-"), part("0-2"), part("3-5", "192.0.2.2")] == [b"6789", b"012", b"345"]
    assert part("1-", "192.0.2.3") == part("0-") == part("99-") == part("1-", method="HEAD") == 410
    assert {part("1-", path=path) for path in ("other", "missing", "")} == {410}
    assert [part("1-"), part("1-")] == [b"123456789", 410]
    rest.put("folder/file", b"a later version")
    assert part("0-0") == 410


def test_a_download_that_broke_off_is_resumed(rest, visitor):
    rest.put("file", data := random.Random(1).randbytes(40 * MIB))
    url, got = share(rest.http, "file", link=True, max_downloads=1)["url"], b""
    for _ in "12":
        with visitor.stream("GET", url, headers={"Range": f"bytes={len(got)}-"}) as answer:
            got += next(answer.raise_for_status().iter_bytes(MIB))
    assert got + visitor.get(url, headers={"Range": f"bytes={len(got)}-"}).content == data
    assert visitor.get(url, headers={"Range": "bytes=1-"}).status_code == 410


def test_a_preview_is_no_way_round_a_password_or_a_limit(rest, visitor):
    rest.put("private/top/song.mp3", b"the music")
    rest.put("private/top/in/read.md", b"The words ![](../../x.png) [up](../song.mp3)")
    plain, locked, limited = (
        share(rest.http, "private/top", link=True, **terms)["url"]
        for terms in ({}, {"password": "sesame"}, {"max_downloads": 1})
    )
    text = visitor.get(f"{plain}/in/read.md", headers=BROWSER).text
    assert "The words" in text and f'href="{httpx.URL(plain).path}/song.mp3"' in text
    assert "private" not in text and "example.org" not in text
    for url, status in (plain, 200), (plain, 200), (locked, 401), (limited, 403):
        assert visitor.get(f"{url}/song.mp3?part=media").status_code == status
    for url in locked, limited:
        assert "The words" not in visitor.get(f"{url}/in/read.md", headers=BROWSER).text
    assert "Downloads left: 1" in visitor.get(f"{limited}?part=media").text
    looks = rest.http.get("/v1/audit", params={"action": "link.preview"}).json()["items"]
    assert len(looks) == 2


def test_previews_end_with_the_link_and_with_a_files_move_out_of_it(rest, visitor):
    for name in "top/a.mp3", "top/b.mp3", "outside.mp3":
        rest.put(name, b"the music")
    link = share(rest.http, "top", link=True)

    def status(name):
        return visitor.get(f"{link['url']}/{name}?part=media").status_code

    rest.ask("POST", "move", "top/b.mp3", json={"path": "b.mp3"})
    assert [status(name) for name in ("a.mp3", "b.mp3", "%2E%2E/outside.mp3")] == [200, 404, 400]
    revoke(rest.http, link)
    assert status("a.mp3") == 404
