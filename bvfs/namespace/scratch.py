"""Scratch: what tools make and can make again. Reports leave it out, along with `.git`."""

import errno
from collections.abc import Callable, Iterable

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.records import Node, Version
from bvfs.model.text import shown
from bvfs.namespace import groups, paths

CACHE_TAG = b"CACHEDIR.TAG"
_TAG_BYTES = len("Signature: 8a477f597d28d172789f06886806bc55")  # Every real tag starts with it.
_VIM_PROBE = b"4913"  # Made and deleted, empty, to learn if a folder can be written to.
_PLAIN_FOLDERS = 200

# These match only a file or a link, by its own name. gitignore syntax has no way to say so.
_FILE_PATTERNS = (
    CACHE_TAG.decode(),
    ".*.sw[nopx]",  # With no dot in front, it may be a SolidWorks macro.
    ".*.swpx",
    ".*.kate-swp",
    ".#*[!0-9]",  # CVS keeps a user's work from before a merge as `.#NAME.1.2`.
    r"\#*#",
)
DEFAULT_PATTERNS = ("node_modules/", ".venv/", "__pycache__/", *_FILE_PATTERNS)

# `config scratch --add` of release 0.1.0 stored its defaults, among which were these.
_UNSAFE_SWAP = {"*.swp", "*.swo", ".*.sw[a-px]", "*.kate-swp", ".#*"}
_UNSAFE_SQLITE = {"*.*-journal", "*-wal", "*-shm"}

Skip = Callable[[bytes, Node, int], bool]
"""Whether to leave out a node, and all below it, given its relative path and a seq of its life."""


def skip_nothing(_path: bytes, _node: Node, _seq: int) -> bool:
    return False


def in_force(stored: Iterable[str] | None) -> list[str]:
    """The patterns that a vault's setting stands for."""
    patterns = list(DEFAULT_PATTERNS if stored is None else stored)
    for unsafe, instead in (_UNSAFE_SWAP, _FILE_PATTERNS[1:]), (_UNSAFE_SQLITE, ()):
        if unsafe.issubset(patterns):
            missing = [each for each in instead if each not in patterns]
            patterns = missing + [each for each in patterns if each not in unsafe]
    return patterns


class Scratch:
    """Patterns in gitignore syntax, from the vault's root.

    If they match a `CACHEDIR.TAG`, the folder that holds it is scratch too. A database's companions
    are scratch just when the database is.
    """

    def __init__(self, rows: Rows, patterns: Iterable[str] | None = None) -> None:
        self._rows = rows
        self._match = compile_patterns(in_force(patterns))

    def matches(self, path: bytes, node: Node, seq: int) -> bool:
        """Whether a node is scratch. A tag in a folder above it is for the caller to notice."""
        if node.is_folder:
            tagged = self._is_tagged(node, seq) and self._match(paths.join(path, CACHE_TAG))
            return self._match(path + b"/") or tagged
        database = groups.database_name(path)
        if database and self._match(database) != self._match(path):
            entries = self._rows.entries_of(node.id, seq)
            if any(groups.database_beside(self._rows, entry, seq) for entry in entries):
                return self._match(database)
        return self._match(path)

    def _is_tagged(self, folder: Node, seq: int) -> bool:
        tag = self._rows.child(folder.id, CACHE_TAG, seq)
        return tag is not None and tag.is_file and tag.size >= _TAG_BYTES

    def covers(self, path: bytes, seq: int) -> bool:
        """Whether a path was scratch at `seq`, or lay in a folder that was."""
        while path != b"/":
            node = paths.find_known(self._rows, path, seq)
            if node and self.matches(path, node, seq):
                return True
            path = paths.split(path)[0]
        return False

    def made(self, version: Version) -> bool:
        """Whether it was saved in scratch. Work that was moved there later was not."""
        held = paths.paths_of(self._rows, version.node, version.seq)
        return all(self._match(path) or self.covers(path, version.seq) for path in held)

    def matches_file(self, path: bytes) -> bool:
        return self._match(path)

    def skip_below(self, top: bytes) -> Skip:
        """Skips scratch and `.git`. Whoever names a scratch folder as `top` sees into it."""
        inside_scratch = top != b"/" and self._match(top + b"/")

        def skip(path: bytes, node: Node, seq: int) -> bool:
            name = path.rpartition(b"/")[2]
            if name == groups.GIT or (not node.links and self._was_thrown_away(name, node)):
                return True
            return not inside_scratch and self.matches(paths.join(top, path), node, seq)

        return skip

    def _was_thrown_away(self, name: bytes, deleted: Node) -> bool:
        """What vim and SQLite delete as they work."""
        if name == _VIM_PROBE:
            return deleted.is_file and not deleted.size
        last = past.last_entry(self._rows, deleted.id) if groups.database_name(name) else None
        return last is not None and deleted.is_file and groups.is_spent(self._rows, last)


def compile_patterns(patterns: Iterable[str]) -> Callable[[bytes], bool]:
    from pathspec import GitIgnoreSpec  # It is slow to import, and most commands need no patterns.

    try:
        spec = GitIgnoreSpec.from_lines(patterns := list(patterns))
        for_folders = GitIgnoreSpec.from_lines(p for p in patterns if p not in _FILE_PATTERNS)
        for_files = GitIgnoreSpec.from_lines(p for p in patterns if p in _FILE_PATTERNS)
    except ValueError as error:
        cause = f"A scratch pattern is not in gitignore syntax: {shown(str(error))}"
        raise BvfsError(errno.EINVAL, cause, "Correct it with `bvfs config`") from error

    def match(path: bytes) -> bool:
        # pathspec's expressions take a newline for the path's end. No name has a NUL.
        text = path.replace(b"\n", b"\0").decode(errors="replace")
        name = text.rpartition("/")[2]
        if name and not spec.match_file(text):
            return False
        return for_folders.match_file(text) or bool(name and for_files.match_file(name))

    by_name_alone = not any("/" in each[:-1] or each.startswith("!") for each in patterns)
    return _by_last_name(match) if by_name_alone else match


def _by_last_name(match: Callable[[bytes], bool]) -> Callable[[bytes], bool]:
    """In a folder that was found not to match, only a name counts, however deep it lies."""
    plain_folders: set[bytes] = set()

    def match_in_a_walk(path: bytes) -> bool:
        folder = path[: path.rfind(b"/", 0, -1) + 1]
        found = match(path[len(folder) :] if folder in plain_folders else path)
        if not found and path.endswith(b"/"):
            if len(plain_folders) >= _PLAIN_FOLDERS:
                plain_folders.clear()
            plain_folders.add(path)
        return found

    return match_in_a_walk
