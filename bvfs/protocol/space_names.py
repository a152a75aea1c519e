"""The names of spaces, and how an address names one."""

import errno
import re

from bvfs.model.errors import PlainError
from bvfs.model.text import shown

PREFIX = "/spaces/"
ANY = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}"  # A first space has its organisation's name.
_AT_THE_END = re.compile(rf"(?<!/){PREFIX}({ANY})$")


def is_name(name: str) -> bool:
    return bool(re.fullmatch(ANY, name))


def check(name: str) -> str:
    if not is_name(name):
        next_step = (
            "Use up to 63 small letters, digits, `.`, `_` and `-`, from a letter or digit on"
        )
        raise PlainError(
            errno.EINVAL,
            f"'{shown(name[:100])}' cannot name a space",
            "Use up to 63 small letters, digits, dots, dashes and underscores",
            hint=next_step,
        )
    return name


def check_new(name: str) -> None:
    """With no capitals, no two names differ only in case."""
    if check(name) != name.lower():
        raise PlainError(errno.EINVAL, "A space's name has no capitals", f"Use {name.lower()}")


def prefix_of(space: str | None) -> str:
    return "" if space is None else PREFIX + check(space)


def space_in(url: str) -> str | None:
    return found[1] if (found := _AT_THE_END.search(url)) else None


def without_space(url: str) -> str:
    """The address of the server itself."""
    return _AT_THE_END.sub("", url)


def in_space(url: str, space: str | None) -> str:
    """With no space, the address stays as it is."""
    return url if space is None else without_space(url) + prefix_of(space)
