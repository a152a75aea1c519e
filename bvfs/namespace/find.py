"""Finding nodes by what the catalog knows of them. No content is read."""

import errno
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.errors import PlainError
from bvfs.model.records import Node
from bvfs.model.text import as_text, shown
from bvfs.namespace import file_types, paths
from bvfs.namespace.labels import labels
from bvfs.namespace.labels.labels import LabelFilter
from bvfs.namespace.labels.links import folded

FILE = "file"  # A type that stands for every regular file.
_SPELLINGS = {
    "f": FILE,
    "d": file_types.FOLDER,
    "dir": file_types.FOLDER,
    "directory": file_types.FOLDER,
    "l": "symlink",
}
ALL_TIMES = range(-(2**127), 2**127)


class Query(NamedTuple):
    """A node must fit every part that is given."""

    wanted: LabelFilter
    name: str | None = None  # A glob.
    any_case: bool = False
    types: tuple[str, ...] = ()  # Any of these. One with a slash is a glob for the MIME type.
    sizes: range | None = None  # Only files have one.
    mtimes: range = ALL_TIMES

    def fits(self, path: bytes, node: Node) -> bool:
        return (
            node.mtime in self.mtimes
            and (self.sizes is None or (node.is_file and node.size in self.sizes))
            and self._fits_name(as_text(paths.split(path)[1]))
            and (not self.types or any(_is_of_type(path, node, each) for each in self.types))
        )

    def _fits_name(self, name: str) -> bool:
        if self.name is None:
            return True
        if self.any_case:
            return fnmatchcase(folded(name), folded(self.name))
        return fnmatchcase(name, self.name)


def normal_type(typed: str) -> str:
    name = _SPELLINGS.get(typed.lower(), typed.lower())
    if "/" not in name and name not in (FILE, *file_types.TYPES):
        next_step = (
            f"Give a MIME type such as image/*, or one of {FILE}, {', '.join(file_types.TYPES)}"
        )
        raise PlainError(errno.EINVAL, f"'{shown(typed)}' is not a type", next_step)
    return name


def find(rows: Rows, top: bytes, query: Query, seq: int) -> Iterator[tuple[bytes, Node]]:
    """What fits below a canonical path, by its path from there.

    The top itself, as the empty path, counts only if it is a file or fits by its labels.
    """
    start, nodes = paths.require(rows, top, seq), query.wanted.nodes(rows, seq)
    if nodes is None:
        found = (item for item in paths.walk(rows, start, seq) if item[0] or not start.is_folder)
    else:
        named = {path: node for node in nodes for path in labels.paths_below(rows, top, node, seq)}
        found = ((path, rows.node(named[path], seq)) for path in sorted(named, key=paths.parts))
    return ((path, node) for path, node in found if query.fits(paths.join(top, path), node))


def _is_of_type(path: bytes, node: Node, wanted: str) -> bool:
    if "/" in wanted:
        return node.is_file and fnmatchcase(file_types.mime_type(path), wanted)
    return node.is_file if wanted == FILE else file_types.type_of(path, node) == wanted
