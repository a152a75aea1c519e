"""Previews of odd and hostile files, without a browser."""

import io
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from PIL import Image, ImageCms

from bvfs.model.ids import ROOT
from bvfs.model.operations import Link
from bvfs.namespace.plans import pruning
from bvfs.namespace.plans.pruning import Policy
from bvfs_server.db.writing import writing
from bvfs_server.services.files import browsing, edits, history, previews, renditions
from bvfs_server.services.sharing.access import Ref
from bvfs_server.services.upkeep import forgetting
from tests.documents import pdf
from tests.server.pages import signed_in
from tests.server.rest import ok
from tests.server.samples import BLUE, RED, halves, locked_pdf, png_that_claims, saved
from tests.server.sharing import new_user, revoke, share
from tests.server.spaces import new_space
from tests.servers import new_tenant, running_api


def picture_at(form, path, part="picture", **query):
    answer = form.get(f"/preview/{path}", params={"part": part, **query})
    assert answer.headers["content-type"] == "image/webp"
    return Image.open(io.BytesIO(answer.content)).convert("RGBA")


def has_colour(picture, place, colour):
    return picture.getpixel(place)[: len(colour)] == pytest.approx(colour, abs=25)


def test_every_format_has_its_colours(form, rest):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    files = {
        f"a.{kind}": saved(halves(), kind)
        for kind in ["jpeg", "png", "gif", "webp", "avif", "tiff", "bmp"]
    }
    files |= {
        "cmyk.JPG": saved(halves().convert("CMYK"), "JPEG"),
        "profile.jpg": saved(halves(), "JPEG", icc_profile=profile),
        "bad-profile.jpg": saved(halves(), "JPEG", icc_profile=b"none"),
        "bad-exif.jpg": saved(halves(), "JPEG", exif=b"Exif\0\0none"),
        "misnamed.jpg": saved(halves(), "PNG"),
    }
    for name, data in files.items():
        rest.put(name, data)
        for picture in picture_at(form, name), picture_at(form, name, "thumbnail"):
            assert has_colour(picture, (4, 4), RED), name
            assert has_colour(picture, (picture.width - 4, 4), BLUE), name


@pytest.mark.parametrize("kind", ["jpeg", "png", "webp", "tiff", "avif"])
def test_a_photo_stands_upright(form, rest, kind):
    (exif := Image.Exif())[0x0112] = 6
    rest.put(name := f"a.{kind}", saved(halves(), kind, exif=exif))
    assert (picture := picture_at(form, name)).size == (32, 64)
    assert has_colour(picture, (28, 4), RED)
    assert has_colour(picture, (4, 60), BLUE)
    assert "32 \u00d7 64 pixels" in form.get(f"/files/{name}").text


def test_depth_transparency_and_motion_are_kept(form, rest):
    rest.put("deep.png", saved(Image.new("I;16", (8, 8), 0x8000), "PNG"))
    assert has_colour(picture_at(form, "deep.png"), (4, 4), (128, 128, 128))
    for mode in ("RGBA", "LA", "P"):
        rest.put("clear.png", saved(Image.new("RGBA", (8, 8)).convert(mode), "PNG"))
        assert picture_at(form, "clear.png").getpixel((4, 4))[3] == 0
        assert has_colour(picture_at(form, "clear.png", "thumbnail"), (4, 4), (255,) * 4)
    moving = saved(halves(), "GIF", save_all=True, append_images=[halves().rotate(180)])
    rest.put("moving.gif", moving)
    answer = form.get("/preview/moving.gif?part=picture")
    assert (answer.content, answer.headers["content-type"]) == (moving, "image/gif")


def test_a_preview_that_cannot_be_made_says_why(form, rest):
    for name, data, why in [
        ("bomb.png", png_that_claims(10_000, 10_000), "too many pixels"),
        ("larger.png", png_that_claims(2**30, 2**30), "too many pixels"),
        ("cut.jpg", saved(halves(), "JPEG")[:-30], "It is damaged"),
        ("script.png", b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", "It is damaged"),
        ("phone.heic", b"\0\0\0\x18ftypheic\0\0\0\0mif1heic", "HEIC"),
        ("locked.pdf", locked_pdf(), "locked with a password"),
        ("broken.pdf", b"%PDF-1.4 and no more", "It is damaged"),
        ("film.avi", b"RIFF", "do not play"),
        ("files.zip", b"PK", "cannot be shown"),
        ("core", bytes(range(256)), "cannot be shown"),
    ]:
        rest.put(name, data)
        page = form.get(f"/files/{name}").text
        assert why in page, name
        assert f'href="/download/{name}"' in page
        assert picture_at(form, name, "thumbnail").getpixel((0, 0))[3] == 0


@pytest.mark.parametrize("name", ["report.pdf", "report", "report.txt"])
def test_an_uncompressed_pdf_is_not_shown_as_source(form, rest, name):
    rest.put(name, pdf("<b>Café</b>"))
    assert "endobj" not in form.get(f"/files/{name}").text
    assert picture_at(form, name, "page-1").convert("L").getextrema() == (0, 255)
    text = form.get(f"/preview/{name}?part=text")
    assert (text.text, text.headers["content-type"]) == ("<b>Café</b>", "text/plain; charset=utf-8")
    assert "no page 2" in form.get(f"/preview/{name}?part=page-2").text


def test_markdown_runs_nothing_and_loads_only_from_its_space(form, rest):
    text = """<script>1</script> <img src="/a" onerror=1> `<a href="x">` [a](javascript:1)
[b](ms-word:open) [c](//[) [d](../../../../sign-out) [e](/top%20file?x=1) [f](x"onclick="1)
![g](//example.org/a) ![h"](../%FF.png) ![i](data:image/png;base64,AAAA) ![j](\\\\\\\\example.org)
``` "><script>
<img src="x" alt="">
```"""
    rest.put("a/b.md", text.encode())
    page = form.get("/files/a/b.md").text
    document = page[page.index("<article") : page.index("</article>")]
    assert set(re.findall(r"<(\w+)", document)) == {
        "article",
        "p",
        "code",
        "a",
        "span",
        "img",
        "pre",
    }
    assert re.findall(r'<(?:a href|img src)="(.*?)"', document) == [
        "//%5B",
        "/files/sign-out",
        "/files/top%20file",
        "/files/a/x%22onclick%3D%221",
        "/preview/%FF.png?part=picture",
        "/preview/a/%5C%5Cexample.org?part=picture",
    ]


def test_short_references_cannot_swell_a_page_by_their_folders_path(form, rest):
    path = "/".join(["x" * 250] * 12) + "/a.md"
    rest.put(path, b"[a] ![a] " * 5000 + b"\n\nThe end\n\n[a]: b\n")
    page = form.get(f"/files/{path}").text
    assert (len(page) < 5_000_000, "<p>The end</p>" in page) == (True, True)


def test_bytes_go_out_only_under_a_type_that_runs_nothing(form, rest):
    for name in ("a.html", "a.mp3"):
        rest.put(name, b"<script>1</script>")
    assert form.get("/preview/a.html?part=media").status_code == 404
    answer = form.get("/preview/a.mp3?part=media", headers={"Range": "bytes=1-6"})
    assert (answer.status_code, answer.text) == (206, "script")
    assert answer.headers["content-type"] == "audio/mpeg"
    assert answer.headers["content-security-policy"].startswith("sandbox;")


def test_what_is_remembered_is_only_for_those_who_may_see_it(form, api, rest, tenant):
    address = "/preview/a.png?part=thumbnail"
    for colour in (RED, BLUE):
        rest.put("a.png", saved(Image.new("RGB", (8, 8), colour), "PNG"))
        assert has_colour(picture_at(form, "a.png", "thumbnail"), (4, 4), colour)
    assert has_colour(picture_at(form, "a.png", "thumbnail", version=1), (4, 4), RED)
    headers = form.get(address).headers
    assert headers["cache-control"] == "private, no-cache"
    known = {"If-None-Match": headers["etag"]}
    with new_user(api, tenant) as guest, signed_in(api.url, guest.token) as theirs:
        grant = share(rest.http, "a.png", user=guest.email, permission="view")
        assert theirs.get(address, headers=known).status_code == 304
        assert theirs.get(f"{address}&version=1").status_code == 403
        revoke(rest.http, grant)
        assert theirs.get(address, headers=known).status_code == 403
    with new_tenant(tenant.server) as other, signed_in(api.url, other.token) as theirs:
        assert theirs.get(address, headers=known).status_code == 404
    ok(rest.ask("DELETE", "", "a.png"))
    assert "version=2" in form.get("/files/a.png").text
    history.purge_trash(tenant.server, tenant.caller, Ref())
    assert '<img src="/preview' not in form.get("/files/a.png").text
    for query in ("", "&version=1", "&version=2"):
        assert form.get(address + query, headers=known).status_code in (404, 410)


def test_a_name_that_was_left_tells_where_its_file_went(form, rest):
    rest.put("old.txt", b"text")
    ok(rest.ask("POST", "move", "old.txt", json={"path": "new.txt"}))
    page = form.get("/files/old.txt").text
    assert 'href="/files/new.txt"' in page
    assert "Restore" not in page
    assert form.get("/files/never.txt").status_code == 404
    ok(rest.ask("DELETE", "", "new.txt"))
    assert 'href="/files/new.txt"' in form.get("/files/old.txt").text
    page = form.get("/files/new.txt").text
    assert "was deleted" in page
    assert "/shares/new.txt" not in page


def test_names_whose_past_was_pruned_show_none_of_it(form, rest, tenant):
    server, caller = tenant.server, tenant.caller
    for name in ("moved", "deleted", "old/inside"):
        for text in (b"first words", b"last words"):
            rest.put(name, text)
    ok(rest.ask("POST", "move", "moved", json={"path": "new"}))
    rest.put("new", b"later")
    for name in ("deleted", "old"):
        ok(rest.ask("DELETE", "", name))
    with server.pool.reading(tenant.id) as rows, pruning.planning(rows, b"/", Policy()) as plan:
        operations = list(plan.operations(time.time_ns()))
    with writing(server.pool, tenant.id) as tx:
        edits.apply(tx, caller, operations)
    assert forgetting.forget(server, caller, b"/", Policy())
    for address in ("moved", "deleted", "old/inside", "new?version=1", "deleted?version=2"):
        answer = form.get(f"/files/{address}")
        assert answer.status_code in (200, 404, 410), address
        assert "words" not in answer.text.partition("<main")[2]


def test_a_deleted_hard_link_was_not_moved(form, rest, tenant):
    rest.put("one", b"text")
    node = browsing.resolve(tenant.server, tenant.caller, Ref(path=b"one")).node
    with writing(tenant.server.pool, tenant.id) as tx:
        edits.apply(tx, tenant.caller, [Link(1, node.id, ROOT, b"two")])
    ok(rest.ask("DELETE", "", "one"))
    assert "was deleted" in form.get("/files/one").text


def test_an_older_version_is_shown_in_its_own_space(form, tenant):
    space = new_space(tenant)
    for text in (b"![a](a.png) [b](b.md)", b"new"):
        edits.put(space.server, space.caller, Ref(path=b"a.md"), [text])
    page = form.get("/spaces/design/files/a.md?version=1").text
    assert 'src="/spaces/design/preview/a.png?part=picture"' in page
    assert 'href="/spaces/design/files/b.md"' in page
    assert "Restore this version" in page
    assert "Restore this version" not in form.get("/spaces/design/files/a.md?version=2").text
    for version in (0, -1, 3, 2**70):
        assert form.get(f"/spaces/design/files/a.md?version={version}").status_code == 404


def test_many_thumbnails_at_once_all_come(form, rest):
    for number in range(60):
        rest.put(f"{number}.png", saved(Image.new("L", (8, 8), 4 * number), "PNG"))
    with ThreadPoolExecutor(60) as threads:
        pictures = threads.map(lambda at: picture_at(form, f"{at}.png", "thumbnail"), range(60))
    assert [each.getpixel((0, 0))[0] for each in pictures] == pytest.approx(range(0, 240, 4), abs=3)


def test_thumbnails_have_an_allowance_of_their_own(server, rest, tenant, tmp_path, monkeypatch):
    rest.put("a.png", saved(halves(), "PNG"))
    monkeypatch.setenv("BVFS_REQUESTS_PER_MINUTE", "5")
    with running_api(server.settings, tmp_path) as api, signed_in(api.url, tenant.token) as form:
        statuses = [form.get("/preview/a.png?part=thumbnail").status_code for _ in range(6)]
        assert statuses == [200] * 5 + [429]
        assert form.get("/files/").status_code == 200


def test_a_decoder_that_is_cut_short_costs_one_preview(rest, tenant, monkeypatch):
    def preview(text):
        rest.put("a.md", text)
        found = browsing.download(tenant.server, tenant.caller, Ref(path=b"a.md"))
        return previews.of(tenant.server, found)

    def killing(child, job, data):
        if b"slow" in data and child.running:
            child.running[0].kill()
        return ask(child, job, data)

    ask = renditions.ConfinedChild.ask
    monkeypatch.setattr(renditions.ConfinedChild, "ask", killing)
    assert preview(b"*first*").html == "<p><em>first</em></p>\n"
    slow = preview(b"*slow*")
    assert (slow.why_not, slow.lines) == ("It takes too much time or memory to show", ["*slow*"])
    assert preview(b"*third*").html == "<p><em>third</em></p>\n"
