"""Labels: what people and programs say about a node, beside its content."""

import errno
import json
import re
import unicodedata
from enum import StrEnum
from typing import Any

from bvfs.model import limits
from bvfs.model.errors import PlainError
from bvfs.model.text import is_printable, shown


class LabelKind(StrEnum):
    TAG = "tag"  # Its value is empty.
    META = "meta"
    LINK = "link"  # Its name is the target's id, and its value the relation.
    COLOUR = "colour"  # On the root, under the name of a tag.
    VACANCY = "vacancy"  # A name that the node left. Only `inheritance` writes these.


_COLOURS = {
    "red": "#e5484d",
    "orange": "#f76b15",
    "yellow": "#ffc53d",
    "green": "#30a46c",
    "blue": "#0090ff",
    "purple": "#8e4ec6",
    "pink": "#d6409f",
    "gray": "#8b8d98",
    "grey": "#8b8d98",
}


def normal_tag(typed: str) -> str:
    """`#Q3 Report` is `q3-report`. A tag can be a folder's name, and an item of a list."""
    checked_text("A tag", typed, 4 * limits.NAME_BYTES)
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", typed).casefold())
    tag = "-".join(folded.split()).lstrip("#-")
    if tag in ("", ".", "..") or re.search(r"[/,\x00-\x1f\x7f-\x9f]", tag):
        next_step = "Give each tag as a word of its own, with no slash, comma or control code"
        raise PlainError(errno.EINVAL, f"'{shown(typed)}' cannot be a tag", next_step)
    return checked_text("A tag", tag, limits.NAME_BYTES)


def normal_colour(typed: str) -> str:
    """As `#rrggbb`."""
    colour = typed.strip().lower()
    found = re.fullmatch("#?([0-9a-f]{3}|[0-9a-f]{6})", _COLOURS.get(colour, colour))
    if not found:
        next_step = f"Write it like '#ff8800', or use one of {', '.join(_COLOURS)}"
        raise PlainError(errno.EINVAL, f"'{shown(typed[:40])}' is not a colour", next_step)
    return "#" + (found[1] if len(found[1]) == 6 else "".join(2 * digit for digit in found[1]))


def normal_key(typed: str) -> str:
    key = unicodedata.normalize("NFC", checked_text("A key", typed, limits.NAME_BYTES).strip())
    if not key or "=" in key or not is_printable(key):
        next_step = "Give a name with no = and no control code in it"
        raise PlainError(errno.EINVAL, f"'{shown(typed)}' cannot be a key", next_step)
    return checked_text("A key", key, limits.NAME_BYTES)


def checked_value(typed: str) -> str:
    return checked_text("A value", typed, limits.LABEL_VALUE_BYTES)


def checked_relation(typed: str) -> str:
    return checked_text("A relation", typed, limits.NAME_BYTES)


def parse_json(what: str, data: str | bytes) -> Any:
    """Only what every JSON reader accepts, so no NaN."""

    def finite(number: str) -> float:
        if abs(value := float(number)) < float("inf"):
            return value
        raise ValueError(f"{number[:20]} is not a finite number")

    def whole(number: str) -> int:
        finite(number)
        return int(number)

    try:
        text = data if isinstance(data, str) else data.decode("utf-8-sig")
        return json.loads(text, parse_constant=finite, parse_float=finite, parse_int=whole)
    except (ValueError, RecursionError) as error:
        raise PlainError(errno.EINVAL, f"{what} is not JSON: {error}", "Correct it") from None


def checked_app_data(typed: str) -> str:
    require_plain(parse_json("App data", checked_text("App data", typed, limits.LABEL_VALUE_BYTES)))
    return typed


def require_plain(app_data: Any) -> None:
    """Raise unless every front end can give this JSON back."""
    level = [app_data]
    for _ in range(limits.JSON_DEPTH):
        inside = [[*item, *item.values()] if isinstance(item, dict) else item for item in level]
        for text in (item for item in inside if isinstance(item, str)):
            checked_text("App data", text, limits.LABEL_VALUE_BYTES)
        level = [part for item in inside if isinstance(item, list) for part in item]
    if level:
        cause = f"App data is nested more than {limits.JSON_DEPTH} deep"
        raise PlainError(errno.EINVAL, cause, "Flatten it")


def checked_text(what: str, text: str, most: int) -> str:
    if len(data := text.encode(errors="replace")) > most:  # First: it may be cut in a character.
        raise PlainError(errno.EINVAL, f"{what} is longer than {most:,} bytes", "Shorten it")
    if data.decode() != text:
        raise PlainError(errno.EINVAL, f"{what} must be text", "Write it in UTF-8")
    return text
