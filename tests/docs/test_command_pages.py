from tests.docs.command_pages import FOLDER, pages
from tests.manual import PAGES


def test_the_command_pages_are_what_the_help_says():
    written = {page.name: page.read_text() for page in FOLDER.glob("*.md")}
    assert written == pages(), "Run scripts/command-pages"


def test_the_reference_leads_to_every_command_page():
    text = PAGES["commands"].read_text()
    assert [name for name in pages() if f"(commands/{name})" not in text] == []
