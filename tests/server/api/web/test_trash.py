"""The trash, in Chromium."""

from playwright.sync_api import expect


def test_get_a_file_and_a_folder_back_from_the_trash(me, rest):
    for path in ("notes.txt", "old/a", "old/deep/b"):
        rest.put(path, path.encode())
    for name in ("notes.txt", "old"):
        me.goto("/")
        me.choose("Delete", me.row(name))
        me.is_told(f"Moved “{name}” to the trash.")
    assert rest.names() == []
    me.open("Trash")
    me.look("trash")
    me.click("Restore", me.row("notes.txt"))
    expect(me.locator("pre")).to_have_text("notes.txt")
    me.open("Trash")
    me.click("old")
    me.click("Restore this folder")
    me.is_told("Restored “old”.")
    assert (rest.read("old/deep/b"), rest.trashed()) == (b"old/deep/b", [])
