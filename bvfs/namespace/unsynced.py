"""Unsynced patterns: what is made under one stays on the device that made it."""

import re
from collections.abc import Iterable

from bvfs.model.limits import CONFLICT_MARK
from bvfs.namespace import groups, paths
from bvfs.namespace.scratch import compile_patterns

# Only names that nobody gives to their own work: `venv`, `build` and `target` may hold sources.
DEFAULT_PATTERNS = (
    "node_modules/",
    ".venv/",
    "__pycache__/",
    ".pytest_cache/",
    ".mypy_cache/",
    ".ruff_cache/",
)
_CONFLICT = re.compile(re.escape(CONFLICT_MARK) + rb"[^/)]*\)")


def in_force(stored: Iterable[str] | None) -> list[str]:
    """The patterns that a setting stands for."""
    return list(DEFAULT_PATTERNS if stored is None else stored)


class UnsyncedPatterns:
    """In gitignore syntax, from the tree's root."""

    def __init__(self, stored: Iterable[str] | None) -> None:
        self.lines = in_force(stored)
        self._match = compile_patterns(self.lines)
        # Whether the names of folders that do not match can matter to what lies below them.
        self.are_anchored = any("/" in line.removeprefix("**/")[:-1] for line in self.lines)

    def cover(self, path: bytes, is_folder: bool) -> bool:
        """A conflict copy is covered with its original. A branch may bear any name, so in a
        repository only a pattern that covers all of it counts."""
        above, git, _ = path.partition(b"/" + groups.GIT + b"/")
        if git:
            path, is_folder = paths.join(above or b"/", groups.GIT), True
        return self._match(_CONFLICT.sub(b"", path) + (b"/" if is_folder else b""))
