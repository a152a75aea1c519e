"""Every path that has a log, live or deleted: what pruning goes through."""

from collections.abc import Iterator
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import LIVE, NOW, NodeId
from bvfs.namespace import paths, trash
from bvfs.namespace.chains import Chain, Chains
from bvfs.namespace.scratch import Scratch


class Log(NamedTuple):
    path: bytes
    chain: Chain
    folders: trash.Folders  # Those that its folder's path has had.
    trashed: trash.Item | None

    @property
    def is_live(self) -> bool:
        return bool(self.chain) and self.chain[-1].until == LIVE

    @property
    def file(self) -> NodeId | None:
        """None if the name was only passed through, as an editor's temporary names are."""
        if self.is_live:
            return self.chain[-1].node
        return self.trashed.node.id if self.trashed else None


def at(rows: Rows, path: bytes) -> Log:
    above, name = paths.split(path)
    folders = trash.folders_at(rows, above)
    return Log(path, Chains(rows).of(path), folders, trash.find(rows, folders, name)[1])


def below(rows: Rows, top: bytes, only: Scratch | None = None) -> Iterator[Log]:
    """The logs at and under a canonical path, one folder in memory at a time."""
    if paths.parts(top):
        yield at(rows, top)
    stack = [(top, trash.folders_at(rows, top), Chains(rows).of(top), only)]
    while stack:
        above, folders, chain, scratch = stack.pop()
        chains = Chains(rows)
        items, subfolders = trash.listing(rows, folders)
        trashed = {item.path: item for item in items}
        for name in {entry.name for folder in folders for entry in past.entries_in(rows, folder)}:
            path = paths.join(above, name)
            if scratch is None or scratch.matches_file(path):
                yield Log(path, chains.below(chain, name), folders, trashed.get(name))
        for name, inner in subfolders.items():
            path = paths.join(above, name)
            whole = scratch and all(_is_scratch(rows, scratch, path, each) for each in inner)
            stack.append((path, inner, chains.below(chain, name), None if whole else scratch))


def _is_scratch(rows: Rows, scratch: Scratch, path: bytes, folder: NodeId) -> bool:
    node = rows.node(folder)
    return scratch.matches(path, node, NOW if node.links else trash.last_whole(rows, node))
