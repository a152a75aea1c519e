"""A file's page, in Chromium."""

import pytest
from playwright.sync_api import expect

from bvfs.model.text import shown
from bvfs_server.services.files import edits
from bvfs_server.services.sharing.access import Ref
from tests.server import samples

SCRIPT = "<script>document.title = 'ran'</script><img src=x onerror=\"document.title = 'ran'\">"


@pytest.mark.parametrize("way", ["mouse"])
def test_names_and_contents_stay_text(me, tenant):
    names = [b"<img src=x>.html", b'"><b>&amp;.svg', b"50%25 #?", b"line\nbreak\n", b"\xff\\{{1}}"]
    for name in names:
        for text in (f"</pre>{SCRIPT}", SCRIPT):
            edits.put(tenant.server, tenant.caller, Ref(path=name), [text.encode()])
    for name in names:
        me.goto("/")
        me.click(shown(name))
        expect(me.get_by_role("heading")).to_have_text(f"Files / {shown(name)}")
        expect(me.locator("pre")).to_have_text(SCRIPT)
        _, file = me.download(me.get_by_role("link", name="Download"))
        assert file.read_text() == SCRIPT
        me.goto(me.url.replace("/files/", "/diff/") + "?old=1&new=2")
        expect(me.locator("del")).to_have_text(f"-</pre>{SCRIPT}")
        assert me.locator("main :is(img, script)").count() == 0


GUIDE = """---
owner: design
---
# Launch guide

Read [the plan](../plan.py), [the steps](#next-steps) and https://example.org/a, not README.md.

![The logo](art/logo%20one.png) ![A badge](https://example.org/badge.png)

| Market | Price |
|---|--:|
| Norway | 1,200 |

> [!NOTE]
> Prices include `VAT`.

## Next steps

- [x] Write the manual
- [ ] Tell the customers

```python
def launch(day="Friday"):  # Never sooner.
    return 2
```
"""
CODE = 'import sys\n\n\ndef plan(day="Friday"):\n    # ' + "Long. " * 40 + "\n    return 42\n"


def is_drawn(picture):
    picture.scroll_into_view_if_needed()
    return picture.evaluate("picture => picture.decode().then(() => picture.naturalWidth > 1)")


def test_leaf_through_a_picture_a_pdf_and_a_table(me, rest):
    rest.put("work/scan2.tif", samples.saved(samples.halves((1600, 900)).convert("CMYK"), "TIFF"))
    rest.put("work/scan10.pdf", samples.pdf_of(*(f"Sheet {number}" for number in range(1, 31))))
    rest.put("work/totals.csv", "Stadt;Umsatz\r\nKöln;1,5\r\nBonn;2,5\r\n".encode("cp1252"))
    asked = []
    me.on("request", lambda request: asked.append(request.url))
    me.goto("/files/work/scan2.tif")
    assert is_drawn(me.get_by_alt_text("scan2.tif"))
    me.look("picture")
    me.click("Next")
    expect(me.get_by_text("30 pages")).to_be_visible()
    assert is_drawn(me.get_by_alt_text("Page 1", exact=True))
    assert not any("page-30" in url for url in asked)
    assert is_drawn(me.get_by_alt_text("Page 30"))
    me.click("Show the text")
    expect(me.locator("body")).to_contain_text("Sheet 30")
    me.goto("/files/work/scan10.pdf")
    me.keyboard.press("ArrowRight")
    expect(me.row("Köln").locator("td")).to_have_text(["Köln", "1,5"])
    me.look("table")
    rest.put("work/scan10.pdf", samples.pdf_of("Only sheet"))
    me.click("Previous")
    assert is_drawn(me.get_by_alt_text("Page 1"))
    me.look("pdf")


def test_read_markdown_and_follow_it_to_code(me, rest):
    rest.put("docs/guide.md", GUIDE.encode())
    rest.put("docs/art/logo one.png", samples.saved(samples.halves(), "PNG"))
    rest.put("plan.py", CODE.encode())
    me.goto("/files/docs/guide.md")
    document = me.get_by_role("article")
    expect(document.get_by_role("link")).to_have_text(
        ["the plan", "the steps", "https://example.org/a"]
    )
    expect(document.get_by_role("cell", name="1,200")).to_have_css("text-align", "right")
    expect(document.get_by_role("checkbox", checked=True)).to_have_count(1)
    assert is_drawn(document.get_by_role("img"))
    me.look("markdown")
    me.click("the steps")
    expect(me.locator(":target")).to_have_text("Next steps")
    me.use(me.get_by_label("Show the source"))
    expect(me.get_by_text("- [x] Write the manual")).to_be_visible()
    me.use(me.get_by_label("Show the source"))
    me.click("the plan")
    expect(me.locator("#L4")).to_have_text('def plan(day="Friday"):')
    words = (me.get_by_text(word, exact=True) for word in ("def", "42", "sys"))
    assert len({word.evaluate("word => getComputedStyle(word).color") for word in words}) == 3
    me.look("code")


@pytest.mark.parametrize("way", ["mouse", "phone"])
def test_play_and_seek_or_be_told_why_not(me, rest):
    rest.put("talk.wav", samples.silence(120))
    rest.put("film.webm", samples.red_film(me))
    rest.put("broken.mp4", b"<html>no film")
    me.goto("/files/talk.wav")
    seek = """player => new Promise((done) => {
        player.onseeked = () => done(player.currentTime);
        player.currentTime = 100;
    })"""
    assert me.locator("audio").evaluate(seek) == 100
    me.goto("/files/film.webm")
    expect(me.locator("video")).to_have_js_property("videoWidth", 300)
    me.look("video")
    me.goto("/files/broken.mp4")
    expect(me.get_by_text("does not play")).to_be_visible()
    me.look("no-preview")


@pytest.mark.parametrize("way", ["mouse", "phone"])
def test_a_folder_has_thumbnails(me, rest):
    rest.put("film.webm", samples.red_film(me))
    rest.put("photo.jpg", samples.saved(samples.halves(), "JPEG"))
    rest.put("report.pdf", samples.pdf_of("Report"))
    rest.put("broken.png", b"no picture")
    me.add_init_script("setTimeout = () => {}")  # Or the page gives up on a film that is slow.
    me.reload()
    assert all(is_drawn(me.row(name).locator("img")) for name in ("photo.jpg", "report.pdf"))
    canvas = me.row("film.webm").locator("canvas")
    canvas.scroll_into_view_if_needed()
    is_red = "canvas => canvas.getContext('2d').getImageData(9, 9, 1, 1).data[0] > 200"
    me.wait_for_function(is_red, arg=canvas.element_handle())
    me.look("thumbnails")


@pytest.mark.parametrize("way", ["mouse"])
def test_an_svg_is_only_ever_a_picture(me, rest):
    drawing = """<svg xmlns="http://www.w3.org/2000/svg" width="40" height="40">
        <script>fetch("/ran")</script><image href="/ran"/><rect width="9" height="9"/></svg>"""
    rest.put("logo.svg", drawing.encode())
    asked = []
    me.on("request", lambda request: asked.append(request.url))
    me.goto("/files/logo.svg")
    picture = me.get_by_alt_text("logo.svg")
    assert is_drawn(picture)
    with me.expect_download():
        picture.evaluate("picture => { location = picture.src }")
    assert not any(url.endswith("/ran") for url in asked)
    rest.put("logo.svg", b"<svg")
    me.reload()
    expect(me.get_by_text("not a picture that this browser can draw")).to_be_visible()


def test_see_a_deleted_file_and_restore_it(me, rest, tenant):
    for text in (b"first", b"last"):
        rest.put("old/notes.txt", text)
    edits.trash(tenant.server, tenant.caller, Ref(path=b"old"))
    me.goto("/files/old/notes.txt?version=1")
    expect(me.locator("pre")).to_have_text("first")
    me.look("version")
    me.click("Contents")
    expect(me.get_by_role("main")).to_contain_text(f"was deleted by {tenant.caller.email}")
    expect(me.locator("pre")).to_have_text("last")
    me.look("deleted")
    me.click("Restore")
    me.is_told("Restored")
    assert rest.read("old/notes.txt") == b"last"
