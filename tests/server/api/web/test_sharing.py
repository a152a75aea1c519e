"""Links and grants, in Chromium."""

from io import BytesIO

from PIL import Image
from playwright.sync_api import expect

from tests.server.pages import signed_in
from tests.server.rest import ok
from tests.server.sharing import revoke, share


def test_make_a_link_open_it_and_revoke_it(me, new_person, rest):
    Image.linear_gradient("L").save(picture := BytesIO(), "PNG")
    rest.put("Reports/Site photograph from the north.png", picture.getvalue())
    for name in ("Quarterly report 10.txt", "Quarterly report 2.txt", "Drafts/x"):
        rest.put(f"Reports/{name}", b"figures")
    me.goto("/shares/Reports")
    form = me.locator("#link")
    me.fill("Name", "For the bank")
    me.fill("Password", "open sesame")
    me.fill("Expires", "soon", form)
    me.click("Make a link")
    me.is_refused("neither an age nor a date", form)
    expect(me.get_by_label("Name", exact=True)).to_have_value("For the bank")
    expect(me.get_by_label("Password")).to_have_attribute("required", "")
    me.look("share-refused")
    me.fill("Password", "open sesame")
    me.fill("Expires", "2099-03-31", form)
    me.click("Make a link")
    url = me.get_by_role("status").locator("code").inner_text()
    expect(me.row("For the bank")).to_contain_text("31 Mar 2099, 23:59")
    me.look("share")

    outsider = new_person()
    outsider.goto(url)
    outsider.look("link-password")
    outsider.fill("Password", "open sesame")
    outsider.click("Open")
    expect(outsider.locator("td.name")).to_contain_text(["Drafts", "report 2", "report 10", "Site"])
    expect(outsider.locator("td img")).not_to_have_js_property("naturalWidth", 0)
    expect(outsider.locator("td time").first).to_be_visible()
    outsider.look("link-folder")
    assert outsider.broken_words() == []
    outsider.click("Quarterly report 2.txt")
    expect(outsider.locator("pre")).to_contain_text("figures")
    _, file = outsider.download(outsider.get_by_role("link", name="Download"))
    assert file.read_bytes() == b"figures"
    outsider.look("link")
    assert outsider.broken_words() == []

    me.open("Shares")
    me.choose("Revoke", me.row("Downloads: 1"))
    me.is_told("Stopped sharing “Reports” with whoever has that link.")
    assert outsider.goto(url).status == 404


def test_share_with_someone_new_and_tell_links_apart(me, rest):
    rest.put("folder/file", b"figures")
    me.goto("/shares/folder")
    me.fill("Email", "New@example.org")
    me.click("Share", me.locator("#grant"))
    expect(me.get_by_role("status").locator("code")).to_contain_text("/join/")
    expect(me.row("new@example.org")).to_contain_text("May view")
    revoke(rest.http, rest.http.get("/v1/shares").json()[0])

    me.fill("Name", "<b>Bank")
    me.fill("Expires", "never", me.locator("#link"))
    me.get_by_role("button", name="Make a link").dblclick()
    me.is_told("Copy this link")
    url = me.get_by_role("status").locator("code").inner_text()
    me.reload()
    expect(me.get_by_role("status")).to_contain_text(url)
    expect(me.row("Downloads")).to_have_count(1)
    expect(me.row(f"<b>Bank, ending in {url[-6:]}")).to_contain_text("Never")

    me.goto("/shares/folder/file")
    expect(me.row("<b>Bank")).to_contain_text("A folder that holds this")
    me.choose("The folder's shares", me.row("<b>Bank"))
    me.wait_for_url("**/shares/folder")
    me.choose("Revoke", me.row("<b>Bank"))
    expect(me.get_by_role("main")).to_contain_text("This is not shared.")


def test_the_share_of_a_deleted_file_has_its_name(api, form, rest, guest):
    rest.put("private/plan.txt", b"text")
    share(rest.http, "private/plan.txt", user=guest.email)
    ok(rest.ask("DELETE", "", "private"))
    assert "<bdi>plan.txt</bdi>" in form.get("/shares/").text
    with signed_in(api.url, guest.token) as theirs:
        text = theirs.get("/shares/").text
    assert "<bdi>plan.txt</bdi>" in text and "private" not in text


def test_rest_takes_never_and_dates(rest):
    rest.put("file", b"text")
    for typed, end in ("never", None), ("2099-03-31", "2099-03-31T23:59:59"):
        made = share(rest.http, "file", link=True, expires=typed)
        assert (made["expires"] and made["expires"][:19]) == end
        assert rest.http.get(made["url"], headers={"Accept": "text/html"}).status_code == 200
