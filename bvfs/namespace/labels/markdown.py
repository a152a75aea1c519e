"""Reading the links to other files out of Markdown."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import NamedTuple
from urllib.parse import unquote

from bvfs.model.text import as_text

MARKDOWN, WIKI = "markdown", "wiki"
_WIKI_LINK = re.compile(r"\[\[([^\[\]\n|#]++)[^\[\]\n]*\]\]")
_ELSEWHERE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|//")


class Reference(NamedTuple):
    kind: str
    target: str  # With no heading, alias or query after it.


def folded(name: bytes | str) -> str:
    """Equal for names that differ only in case, or in how their accents are composed."""
    text = as_text(name) if isinstance(name, bytes) else name
    return unicodedata.normalize("NFC", text).casefold()


def may_mention(text: str, names: Collection[str]) -> bool:
    """False if the text links to none of these folded names. It is far quicker than parsing."""
    plain = folded(unquote(text.replace("\\", ""))) if "[" in text else None
    return plain is not None and any(name in plain for name in names)


def references(text: str) -> list[Reference]:
    """Each once, in order. Code holds none, and a URL is none."""
    return list(dict.fromkeys(each for each in _references(text) if each.target)) if text else []


def _references(text: str) -> Iterator[Reference]:
    from markdown_it import MarkdownIt  # Most commands need no parser.

    # Emphasis would cut `[[__init__]]` into pieces.
    for block in MarkdownIt().disable("emphasis").parse(text):
        for token in block.children or ():
            if token.type == "text":
                names = _WIKI_LINK.findall(token.content)
                yield from (Reference(WIKI, name.strip()) for name in names)
            elif token.type in ("link_open", "image"):
                url = str(token.attrs.get("href") or token.attrs.get("src") or "")
                if not _ELSEWHERE.match(url):
                    yield Reference(MARKDOWN, unquote(re.split("[#?]", url)[0]))
