"""Long lists, a page at a time."""

from typing import Generic, NamedTuple, TypeVar

from bvfs_server.errors import Invalid, Misuse

PAGE_ITEMS = 1000
DEFAULT_ITEMS = 100

T = TypeVar("T")


class ListPage(NamedTuple, Generic[T]):
    items: list[T]
    next: str | None  # The cursor of the following page.


def page_start(cursor: str, limit: int) -> bytes:
    """The key that the page before ended in."""
    if not 1 <= limit <= PAGE_ITEMS:
        raise Invalid(f"A page has 1 to {PAGE_ITEMS} items")
    try:
        return bytes.fromhex(cursor)
    except ValueError:
        raise Misuse("The cursor cannot be read", "Give the `next` of a page") from None


def page_of(keyed: list[tuple[bytes, T]], limit: int) -> ListPage[T]:
    """From up to one more item than a page holds."""
    cursor = keyed[limit - 1][0].hex() if len(keyed) > limit else None
    return ListPage([item for _, item in keyed[:limit]], cursor)
