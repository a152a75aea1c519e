"""Links and grants, in Chromium."""

from playwright.sync_api import expect

from tests.server.sharing import revoke


def test_make_a_link_and_revoke_it(me, new_person, rest):
    rest.put("report.txt", b"figures")
    me.goto("/files/report.txt")
    me.click("Share")
    me.fill("Password", "open sesame")
    me.fill("Download limit", "3")
    me.click("Make a link")
    url = me.get_by_role("status").locator("code").inner_text()
    me.look("share")

    outsider = new_person()
    outsider.goto(url)
    outsider.fill("Password", "open sesame")
    outsider.click("Open")
    _, file = outsider.download(outsider.get_by_role("link", name="Download"))
    assert file.read_bytes() == b"figures"
    outsider.look("link")

    me.open("Shares")
    me.click("Revoke", me.row("Downloads: 1 of 3"))
    expect(me.get_by_role("status")).to_have_text("The share is revoked.")
    assert outsider.goto(url).status in (404, 410)


def test_one_form_makes_one_link_and_links_can_be_told_apart(me, rest):
    rest.put("folder/file", b"figures")
    me.goto("/shares/folder")
    me.fill("Name", "<b>Bank")
    me.get_by_role("button", name="Make a link").dblclick()
    url = me.get_by_role("status").locator("code").inner_text()
    me.reload()
    expect(me.get_by_role("status")).to_contain_text(url)
    expect(me.row("Downloads")).to_have_count(1)
    expect(me.row("<b>Bank")).to_contain_text(f"ending in {url[-6:]}")
    me.click("Make a link")
    expect(me.row("Downloads")).to_have_count(2)
    revoke(rest.http, rest.http.get("/v1/shares").json()[1])

    me.goto("/shares/folder/file")
    expect(me.row("<b>Bank")).to_contain_text("A folder that holds this")
    me.look("shared-above")
    me.click("The folder's shares")
    me.click("Revoke")
    expect(me.get_by_role("main")).to_contain_text("This is not shared.")
