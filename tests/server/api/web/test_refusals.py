"""Forms that must not work, and bad input."""

from urllib.parse import unquote

import pytest

from bvfs_server.api import web
from bvfs_server.services.accounts import tenants
from bvfs_server.services.files import comparing
from tests.server.pages import signed_in
from tests.server.sharing import share

POSTS = [
    route.path_format.format(path="folder", secret="none")
    for router in web.ROUTERS
    for route in router.routes
    if "POST" in route.methods
]
FILE = {"file": ("new", b"bytes")}


@pytest.mark.parametrize("url", POSTS)
def test_every_form_needs_this_sessions_proof_and_this_site(api, form, rest, tenant, url):
    rest.put("folder/file", b"kept")
    with signed_in(api.url, tenant.add_user()) as other:
        wrong = [{"proof": ""}, {"proof": "é"}, {"proof": other.proof}]
    wrong += [{"headers": {"Sec-Fetch-Site": site}} for site in ("cross-site", "same-site")]
    for fault in wrong:
        answer = form.submit(url, FILE, name="new", **fault)
        assert (answer.status_code, "The form is out of date" in answer.text) == (403, True)
    assert rest.names("folder") == ["file"]


def test_a_users_file_is_never_sent_as_a_page(form, rest):
    rest.put("page.html", b"<script></script>")
    for url in ("/download/page.html", "/download/page.html?version=1", "/download/"):
        headers = form.get(url).raise_for_status().headers
        assert headers["content-disposition"].startswith("attachment")
        assert "sandbox" in headers["content-security-policy"]


@pytest.mark.parametrize("name", ["a%0Ab", "a%0A"])
def test_every_address_with_a_path_takes_a_line_break(form, rest, name):
    rest.put(f"folder/{name}", b"bytes")
    link = share(rest.http, "folder", link=True)["url"]
    assert rest.http.get(f"/v1/content/folder/{name}").content == b"bytes"
    for url in (f"/download/folder/{name}", f"{link}/{name}?download"):
        assert form.get(url).content == b"bytes"
    assert rest.names("folder") == [unquote(name)]


def test_bad_input_gets_a_page_that_names_the_cause(form, rest):
    for data in (b"text", b"\0\1\2", b"x" * (comparing.COMPARED_BYTES + 1)):
        rest.put("file", data)
    for answer, status, cause in [
        (form.get("/files/absent"), 404, "absent"),
        (form.get("/files/%00"), 400, "cannot be a file"),
        (form.get("/versions/file?cursor=x"), 400, "out of date"),
        (form.get("/files/?sort=x"), 422, "“sort”"),
        (form.get("/diff/file?old=1&new=2"), 200, "not text"),
        (form.get("/diff/file?old=1&new=3"), 200, "too large to compare"),
        (form.get("/diff/file?old=1&new=9"), 404, "no version 9"),
        (form.get("/diff/file?old=x"), 422, "old"),
        (form.submit("/new-folder/", name="a/b"), 400, "cannot be a file"),
        (form.submit("/new-folder/", name="file"), 409, "Pick another name"),
        (form.submit("/shares/file", user="nobody"), 400, "not an email address"),
        (form.submit("/shares/file", expires="soon"), 400, "neither an age nor a date"),
        (form.submit("/shares/file", max_downloads=0), 400, "more than 0"),
        (form.submit("/upload/"), 400, "not a form with files"),
        (form.submit("/upload/", {"file": ("", b"")}), 400, "No file"),
        (form.follow(form.submit("/upload/", {"file": ("../x", b"")})), 200, "cannot be a file"),
        (form.submit("/upload/", FILE, proof="x" * 20_000), 413, "limit"),
    ]:
        assert (answer.status_code, cause in answer.text) == (status, True), answer.text[-500:]
        assert answer.headers["content-type"].startswith("text/html")
    assert rest.names() == ["file"]


def test_an_upload_cut_short_or_over_the_quota_saves_no_part_of_a_file(form, rest, tenant):
    sent = [("file", ("whole", b"1")), ("file", ("cut", b"2" * 1000))]
    request = form.build_request("POST", "/upload/", data={"proof": form.proof}, files=sent)
    kind = {"Content-Type": request.headers["content-type"]}
    assert "cut short" in form.post("/upload/", content=request.read()[:-500], headers=kind).text
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    assert "quota" in form.follow(form.submit("/upload/", FILE)).text
    assert rest.names() == ["whole"]


def test_long_texts_and_diffs_say_that_they_are_cut(form, rest):
    for word in (b"old", b"new"):
        rest.put("file", b"".join(b"%s %d\n" % (word, number) for number in range(11_000)))
    assert "only its start" in form.get("/files/file").text
    assert "There are more changes" in form.get("/diff/file?old=1&new=2").text
