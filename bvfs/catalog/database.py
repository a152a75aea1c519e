"""The little that the catalog's SQL needs of an engine."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

Row = tuple[Any, ...]


class Database(Protocol):
    def execute(self, statements: str, bindings: Sequence[Any] = ..., /) -> Iterable[Row]: ...

    def executemany(self, statements: str, rows: Iterable[Sequence[Any]], /) -> object: ...
