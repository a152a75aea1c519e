"""The settings that belong to a tree, and not to one device that shows it."""

from collections.abc import Sequence
from typing import NamedTuple

from bvfs.namespace.scratch import in_force


class TreeConfig(NamedTuple):
    scratch: list[str] | None = None  # Patterns in gitignore syntax, or None for the default ones.
    retention: str | None = None  # An age as it was typed, or None for ever.


def added(stored: Sequence[str] | None, patterns: Sequence[str]) -> list[str]:
    """What `config scratch --add` leaves."""
    return [*in_force(stored), *patterns]
