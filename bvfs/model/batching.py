"""Dividing a list into batches."""

from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")


def batches(
    items: list[T], size_of: Callable[[T], int], count: int, size: int
) -> Iterator[list[T]]:
    """In order. Each batch ends with the item that brings it to that count or that size."""
    start = total = 0
    for end, item in enumerate(items, 1):
        total += size_of(item)
        if total >= size or end - start >= count or end == len(items):
            yield items[start:end]
            start, total = end, 0
