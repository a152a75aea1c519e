"""Users' names as text that is safe to print. Only what can deceive or control is escaped."""

import shlex
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import regex

_NAMED = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}
# A letter or digit of a script in which joiners change how words look, such as Arabic or Sinhala.
_SHAPED = (
    r"[[\p{L}\p{N}]--"
    r"[\p{Common}\p{Latin}\p{Greek}\p{Cyrillic}\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}]]"
)
_LEFTWARD = r"[\p{L}&&[\p{Bidi_Class=R}\p{Bidi_Class=AL}]]"
_EMOJI = r"\p{Extended_Pictographic}"
# Unseen characters, each where it has a job to do.
_HONEST = (
    rf"(?<={_EMOJI}[\ufe0f\p{{Emoji_Modifier}}]?)\u200d(?={_EMOJI})",
    rf"(?<={_EMOJI})[\ufe0e\ufe0f]|(?<=[0-9#*])\ufe0f(?=\u20e3)",
    r"(?<=\U0001f3f4)[\U000e0030-\U000e0039\U000e0061-\U000e007a]{3,6}\U000e007f",  # Wales's flag.
    rf"(?<={_SHAPED}\p{{M}}{{0,4}})[\u200c\u200d]|[\u200c\u200d](?={_SHAPED})",
    r"(?<=\p{Line_Break=Complex_Context})\u200b",  # It parts the words of Thai and Khmer.
    r"(?<=[\p{Han}\p{Myanmar}[\p{Sm}--\p{ASCII}]])[\ufe00-\ufe02]",
    r"(?<=\p{Han})[\U000e0100-\U000e01ef]",
    r"(?<=[\p{Mongolian}&&\p{L}])[\u180b-\u180f]{1,2}",
    # A mark of direction does no more than the letter beside it could.
    rf"(?<={_LEFTWARD}\P{{L}}{{0,3}})[\u200e\u200f\u061c]",
    rf"[\u200e\u200f\u061c](?=\P{{L}}{{0,3}}{_LEFTWARD})",
)
_UNSEEN = (
    r"[\p{Control}\p{Surrogate}\p{Line_Separator}\p{Paragraph_Separator}\ufff9-\ufffb"
    r"\p{Default_Ignorable_Code_Point}\p{Noncharacter_Code_Point}]"
)


def as_text(name: bytes) -> str:
    """Decode without loss: a byte that is not UTF-8 becomes U+DC80 to U+DCFF."""
    return name.decode("utf-8", "surrogateescape")


def is_printable(text: str) -> bool:
    """`str.isprintable` alone refuses wide spaces, joiners, and what is newer than Python."""
    return text.isprintable() or _escaped(text) == text


def shown(name: bytes | str) -> str:
    """One line with nothing hidden in it. Different names never give the same line."""
    text = as_text(name) if isinstance(name, bytes) else name
    return _escaped(text.replace("\\", "\\\\"))


def quoted(name: bytes | str) -> str:
    """For a sentence on a page."""
    return f"“{shown(name)}”"


def for_reading(text: str) -> str:
    """Text of many lines, with no other control code in it than line ends and tabs."""
    return _escaped(text.replace("\r\n", "\n"), kept="\n\t")


def for_one_line(line: bytes) -> str:
    """A line of a file, with no other control code in it than tabs."""
    return _escaped(as_text(line), kept="\t")


def for_shell(name: bytes) -> str:
    """One word that a shell reads as these bytes, with no control code in it."""
    if _escaped(text := as_text(name)) == text:
        return shlex.quote(text)
    return "$'" + shown(name).replace("'", r"\'") + "'"


def _escaped(text: str, kept: str = "") -> str:
    if text.isascii() and text.isprintable():
        return text

    def code(found: "regex.Match[str]") -> str:
        if not (char := found["hidden"]) or char in kept:
            return found[0]
        raw = char.encode("utf-8", "surrogateescape")
        return _NAMED.get(char) or "".join(f"\\x{byte:02x}" for byte in raw)

    return _unseen().sub(code, text)


@cache
def _unseen() -> "regex.Pattern[str]":
    import regex  # Its tables are newer than Python's. Most commands print only ASCII.

    return regex.compile(rf"(?={_UNSEEN})(?:{'|'.join(_HONEST)}|(?P<hidden>(?s:.)))", regex.V1)
