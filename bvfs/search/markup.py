"""The text of a web page, as a browser shows it."""

from selectolax.lexbor import LexborHTMLParser

_BLOCKS = (
    "address, article, aside, blockquote, br, button, caption, dd, div, dt, figcaption, footer, "
    "h1, h2, h3, h4, h5, h6, header, hr, label, li, nav, option, p, pre, section, summary, td, "
    "th, title"
)


def html_text(html: str) -> str:
    page = LexborHTMLParser(html)
    page.strip_tags(["script", "style", "template"])
    for block in page.css(_BLOCKS):  # Only these part words: `<b>W</b>ord` is one.
        block.insert_before("\n")
        block.insert_after("\n")
    return page.root.text() if page.root else ""
