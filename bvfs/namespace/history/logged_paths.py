"""Every path that has a log, live or deleted: what pruning goes through."""

from collections.abc import Iterator
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.ids import LIVE, NodeId
from bvfs.namespace import paths
from bvfs.namespace.history import trash
from bvfs.namespace.history.chains import Chain, Chains
from bvfs.namespace.scratch import Scratch


class Log(NamedTuple):
    path: bytes
    holders: Chain  # The end of its chain. The rest may be long, and is read when it is needed.
    chains: Chains
    folders: trash.Folders  # Those that its folder's path has had.
    trashed: trash.TrashItem | None

    def chain(self) -> Chain:
        return self.chains.with_sources(self.holders)

    @property
    def is_live(self) -> bool:
        return bool(self.holders) and self.holders[-1].until == LIVE

    @property
    def file(self) -> NodeId | None:
        """None if the name was only passed through, as an editor's temporary names are."""
        if self.is_live:
            return self.holders[-1].node
        return self.trashed.node.id if self.trashed else None


def at(rows: Rows, path: bytes) -> Log:
    above, name = paths.split(path)
    folders, chains = trash.folders_at(rows, above), Chains(rows)
    holders = chains.holders(chains.of(above), name)
    return Log(path, holders, chains, folders, trash.find(rows, folders, name)[1])


def below(rows: Rows, top: bytes, only: Scratch | None = None) -> Iterator[Log]:
    """The logs at and under a canonical path. Only folders wait in memory."""
    if paths.parts(top):
        yield at(rows, top)
    stack = [(top, trash.folders_at(rows, top), Chains(rows).of(top), only)]
    while stack:
        above, folders, chain, scratch = stack.pop()
        chains = Chains(rows)
        with chains.within(chain) as holders_of:
            for name, inner, trashed in trash.by_name(rows, folders):
                path = paths.join(above, name)
                if scratch is None or scratch.matches_file(path):
                    yield Log(path, holders_of(name), chains, folders, trashed)
                if inner:
                    whole = scratch and all(_is_scratch(rows, scratch, path, f) for f in inner)
                    its_chain = chains.with_sources(holders_of(name))
                    stack.append((path, inner, its_chain, None if whole else scratch))


def _is_scratch(rows: Rows, scratch: Scratch, path: bytes, folder: NodeId) -> bool:
    node = rows.node(folder)
    return scratch.matches(path, node, trash.last_whole(rows, node))
