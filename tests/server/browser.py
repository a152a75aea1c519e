"""The web pages in Chromium, worked with a mouse, with a finger on a phone, or by keyboard."""

import os
import shutil
from contextlib import ExitStack, contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from tests.mounts import require_programs
from tests.server.pages import proof_in

ZONE = "Asia/Kolkata"  # Half an hour off, so that no time is local by chance.
WAYS = {
    "mouse": {"viewport": {"width": 1200, "height": 700}},
    "phone": {"viewport": {"width": 390, "height": 760}, "has_touch": True, "is_mobile": True},
    "keyboard": {"viewport": {"width": 1200, "height": 700}},
}
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
_PROGRAM = "chromium-headless-shell"  # The whole browser draws a window of its own for each person.
_MOST_TABS = 400


@contextmanager
def chromium():
    """While it lives, this thread can run no other event loop."""
    require_programs(_PROGRAM)
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which(_PROGRAM), args=_QUIET)


@contextmanager
def people(browser, url, way):
    """Makes people with no cookies. No page may ask another host, break its policy, or throw."""
    faults = []

    def note_request(request):
        if not request.url.startswith(url):
            faults.append(request.url)

    def note_message(message):
        if "Content Security Policy" in message.text:
            faults.append(message.text)

    def new_person(**options):
        options = {"base_url": url, "timezone_id": ZONE, "locale": "en-GB", **WAYS[way], **options}
        context = contexts.enter_context(browser.new_context(**options))
        context.on("request", note_request)
        context.on("console", note_message)
        context.on("weberror", lambda thrown: faults.append(thrown.error))
        return Person(context.new_page(), way)

    with ExitStack() as contexts:
        yield new_person
    assert faults == []


class Person:
    """Someone at a page. What it does not define is the page's."""

    def __init__(self, page, way):
        self.page, self.way = page, way

    def __getattr__(self, name):
        return getattr(self.page, name)

    def sign_in(self, token):
        """With the browser's cookies, but without drawing the form, which has its own tests."""
        proof = proof_in(self.request.get("/sign-in").text())
        self.request.post("/sign-in", form={"proof": proof, "token": token}, max_redirects=0)
        assert self.goto("/files/").url.endswith("/files/")
        return self

    def reach(self, control):
        """By the Tab key alone."""
        control.wait_for()
        self.wait_for_load_state()
        handle = control.element_handle()
        for _ in range(_MOST_TABS):
            if handle.evaluate("control => control === document.activeElement"):
                return
            self.keyboard.press("Tab")
        raise AssertionError(f"The keyboard does not reach {control}")

    def use(self, control):
        """Works a link, a button, a menu or a box."""
        if self.way == "keyboard":
            self.reach(control)
            control.press("Space" if control.evaluate("c => 'checked' in c") else "Enter")
        elif self.way == "phone" and not control.evaluate("c => c.href || c.type === 'submit'"):
            control.tap()
        else:  # Unlike a tap, a click waits for the page to which it leads.
            control.click()
        self.wait_for_load_state()

    def control(self, name, within=None):
        """The link, button or menu of this name, by default in the page's main part."""
        within = within or self.get_by_role("main")
        named = {"name": name, "exact": True}
        menus = within.locator("summary")
        return (
            within.get_by_role("link", **named)
            .or_(within.get_by_role("button", **named))
            .or_(menus.and_(within.get_by_label(name, exact=True)))
            .or_(menus.and_(within.get_by_text(name, exact=True)))
        )

    def click(self, name, within=None):
        self.use(self.control(name, within))

    def open(self, name):
        """One of the pages that the frame lists."""
        self.click(name, self.get_by_role("navigation", name="Pages"))

    def choose(self, name, within):
        """From the menu of a row, or of the frame's banner."""
        self.use(within.locator(".menu > summary"))
        self.click(name, within)

    def fill(self, label, text, within=None):
        field = (within or self.page).get_by_label(label, exact=True)
        if self.way == "keyboard":
            self.reach(field)
        field.fill(text)

    def row(self, text):
        return self.locator("tr").filter(has_text=text)

    def is_told(self, text):
        self._shows(self.get_by_role("status").filter(has_text=text))

    def is_refused(self, text, within=None):
        self._shows((within or self.page).get_by_role("alert").filter(has_text=text))

    def _shows(self, notice):
        """A script may have led to this page, whose notice shows before its own scripts run."""
        expect(notice).to_be_visible()
        self.wait_for_load_state()

    def upload(self, files, button="Upload files"):
        """`files` has names with their bytes, or is a path."""
        if isinstance(files, dict):
            files = [{"name": n, "mimeType": "text/plain", "buffer": b} for n, b in files.items()]
        with self.expect_file_chooser() as waiting:
            self.click(button)
        waiting.value.set_files(files)

    def new_folder(self, name):
        self.click("New folder")
        self.fill("Folder name", name)
        self.click("Create")

    def download(self, control):
        with self.expect_download() as waiting:
            self.use(control)
        return waiting.value.suggested_filename, Path(waiting.value.path())

    def broken_words(self):
        """Those of headings and names that run over two lines, though they are short."""
        return self.evaluate("""() => [...document.querySelectorAll("h1, h2, td.name")]
            .flatMap(each => [each, ...each.querySelectorAll("*")])
            .flatMap(each => [...each.childNodes].filter(node => node instanceof Text))
            .flatMap(node => [...node.data.matchAll(/\\b\\w{2,14}\\b/g)].filter(word => {
                const range = new Range();
                range.setStart(node, word.index);
                range.setEnd(node, word.index + word[0].length);
                return range.getClientRects().length > 1;
            })).map(word => word[0])""")

    def look(self, name):
        """Nothing may stick out sideways. BVFS_SCREENSHOTS names a folder for pictures."""
        self.wait_for_load_state()
        if (folder := os.environ.get("BVFS_SCREENSHOTS")) and self.way != "keyboard":
            for scheme in ("dark", "light"):
                self.emulate_media(color_scheme=scheme)
                self.screenshot(path=f"{folder}/{name}-{self.way}-{scheme}.png", full_page=True)
        assert self.evaluate("document.documentElement.scrollWidth") <= self.viewport_size["width"]
