"""A file's page, in Chromium."""

from playwright.sync_api import expect

from bvfs.model.text import shown
from bvfs_server.services.files import edits
from bvfs_server.services.sharing.access import Ref

SCRIPT = "<script>document.title = 'ran'</script><img src=x onerror=\"document.title = 'ran'\">"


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
