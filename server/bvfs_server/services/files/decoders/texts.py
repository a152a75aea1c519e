"""Code and Markdown as HTML, and tables as cells. Each is given as UTF-8 with LF line ends."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from html import escape
from itertools import islice, pairwise

from markdown_it import MarkdownIt
from markdown_it.token import Token
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexer import Lexer
from pygments.lexers import get_lexer_by_name, get_lexer_for_filename
from pygments.util import ClassNotFound

from bvfs_server.services.files.decoders import Undecodable

_FRONT_MATTER = re.compile(r"\A---\n(\w[\w -]*:.*?\n)---\n", re.DOTALL)
_MARKDOWN_BYTES = 8_000_000  # A few references can stand for far more than the file holds.
_SEPARATORS = "\t;,|"  # The first wins a tie, since numbers may hold commas.
_NAMED_SEPARATOR = re.compile(r'"?sep=(.)"?\n')  # Excel's.
_SAMPLED_ROWS = 50


def code(data: bytes, *names: str) -> list[str]:
    """Its lines, in the colours of the first name that tells a language."""
    text = data.decode()
    for name in names:
        with suppress(ClassNotFound):
            lexer = get_lexer_for_filename(name, text, stripnl=False)
            return _coloured(text, lexer).split("\n")[:-1]
    raise Undecodable("Its language is not known")


def _coloured(text: str, lexer: Lexer) -> str:
    return highlight(text, lexer, HtmlFormatter(nowrap=True))


def _fenced(text: str, language: str, _: str) -> str:
    with suppress(ClassNotFound):
        return _coloured(text, get_lexer_by_name(language, stripnl=False))
    return escape(text)


def markdown(data: bytes) -> str:
    """The addresses of its links and pictures are as the file has them."""
    parser = MarkdownIt("gfm-like2", {"html": False, "highlight": _fenced})
    assert parser.linkify
    parser.linkify.set({"fuzzy_link": False})  # Or `README.md` would be a host in Moldova.
    tokens = parser.parse(_FRONT_MATTER.sub(r"```yaml\n\1```\n", data.decode()))
    anchors = Counter[str]()
    for token, following in pairwise(tokens):
        if token.type == "heading_open":
            token.attrs["id"] = _anchor(following, anchors)
        if style := token.attrs.pop("style", None):  # The page's policy forbids it.
            token.attrs["class"] = str(style).replace("text-align:", "to-")
    html: str = parser.renderer.render(tokens, parser.options, {})
    if len(html) > _MARKDOWN_BYTES:
        raise Undecodable("It is too large when it is formatted")
    return html


def _anchor(heading: Token, taken: Counter[str]) -> str:
    """As on GitHub, but with a prefix that none of the page's own ids has."""
    words = "".join(each.content for each in heading.children or ())
    slug = re.sub(r"[^\w -]", "", words.lower()).replace(" ", "-")
    taken[slug] += 1
    return f"md-{slug}" if taken[slug] == 1 else f"md-{slug}-{taken[slug] - 1}"


def table(data: bytes, most_rows: int, most_columns: int) -> list[list[str]]:
    text = data.decode()
    csv.field_size_limit(len(text) + 1)
    if named := _NAMED_SEPARATOR.match(text):
        separator, text = named[1], text[named.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda each: _regularity(text, each))
    rows = islice(_rows(text, separator), most_rows)
    return [row[:most_columns] for row in rows]


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _regularity(text: str, separator: str) -> int:
    """How many rows have the commonest number of cells. `csv.Sniffer` fails under a title."""
    rows = islice(_rows(text, separator), _SAMPLED_ROWS)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values(), default=0)
