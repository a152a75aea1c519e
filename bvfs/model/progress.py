"""How long work tells a front end how far it is."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


class Progress:
    """Shows nothing. A front end that has somewhere to show it overrides the first two."""

    def expect(self, total: int) -> None:
        """Say how much work there is in all."""

    def advance(self, done: int) -> None:
        """Say that this much more is done."""

    def counting(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            yield item
            self.advance(1)


SILENT = Progress()
