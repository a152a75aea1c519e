"""The settings that belong to a tree, and not to one device that shows it."""

from collections.abc import Sequence
from typing import NamedTuple

from bvfs.namespace import scratch, unsynced


class TreeConfig(NamedTuple):
    scratch: list[str] | None = None  # Patterns in gitignore syntax, or None for the default ones.
    retention: str | None = None  # An age as it was typed, or None for ever.
    unsynced: list[str] | None = None  # Patterns, as for `scratch`.
    budget: str | None = None  # A size as it was typed, or None for no limit.


# The settings that hold patterns, and what the stored value of each stands for.
PATTERNS = {"scratch": scratch.in_force, "unsynced": unsynced.in_force}


def added(name: str, stored: Sequence[str] | None, patterns: Sequence[str]) -> list[str]:
    """What `config NAME --add` leaves."""
    return [*PATTERNS[name](stored), *patterns]
