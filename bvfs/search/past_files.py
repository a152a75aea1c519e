"""The files that a search of the past reads, where no single seq shows them."""

from collections.abc import Iterator

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.limits import VIEW_NAME
from bvfs.namespace import paths
from bvfs.namespace.history import version_log
from bvfs.namespace.history.chains import Chain, Chains
from bvfs.namespace.history.past_tree import PastTree
from bvfs.namespace.scratch import Skip
from bvfs.search.file_tree import File


def versions_below(rows: Rows, top: bytes, skip: Skip) -> list[File]:
    """Every retained one, named and numbered as by `log`. Call it while the rows are steady.

    A version is in the history of each name that its file has had. It counts under the names that
    the file has now, or else under the last, so neither a rename nor a temporary name repeats it.
    They come by path, then oldest first.
    """
    chains, files, seen = Chains(rows), [], set[tuple[NodeId, int]]()

    def take(path: bytes, holders: Chain, *, again: bool) -> None:
        for number, version in version_log.of_chain(rows, chains.with_sources(holders)):
            identity = version.node, version.number
            if version.content is not None and version.size and (again or identity not in seen):
                files.append(File(path, *identity, False, number))
                seen.add(identity)

    deleted = []
    for path, holders in _names(rows, chains, top, skip):
        if holders[-1].until == LIVE:
            take(path, holders, again=True)
        else:
            deleted.append((path, holders))
    for path, holders in sorted(deleted, key=lambda each: -each[1][-1].until):
        take(path, holders, again=False)
    return sorted(files, key=lambda file: (file.path, file.number))


def files_of(tree: PastTree, top: bytes, skip: Skip) -> list[File]:
    """By path. It is for a tree with offline work, and the index serves any other."""
    files, stack = [], [(b"", tree.node)] if tree.node else []
    while stack:
        path, node = stack.pop()
        if path and skip(path, node, tree.seq_of(path)):
            continue
        if node.is_folder:
            stack += [(paths.join(path, name), each) for name, each in tree.children(path, node)]
        elif node.is_file:
            files.append(File(paths.join(top, path), node.id, node.version, False))
    return sorted(files)


def _names(rows: Rows, chains: Chains, top: bytes, skip: Skip) -> Iterator[tuple[bytes, Chain]]:
    """Each path that ever held a file, with the entries that had it."""
    stack = [(b"", chains.of(top))]
    if not all(rows.node(entry.node).is_folder for entry in stack[0][1]):
        yield top, stack[0][1]
    while stack:
        path, chain = stack.pop()
        folders = {entry.node for entry in chain if rows.node(entry.node).is_folder}
        names = (entry.name for each in folders for entry, _ in past.entries_with_kinds(rows, each))
        with chains.within(chain) as holders_of:
            for name in sorted(set(names) - {VIEW_NAME}):
                inner, holders = paths.join(path, name), holders_of(name)
                nodes = {entry.node: rows.node(entry.node) for entry in holders}
                kinds = {
                    nodes[entry.node].is_folder
                    for entry in holders
                    if not skip(inner, nodes[entry.node], min(entry.until - 1, rows.head()))
                }
                if False in kinds:
                    yield paths.join(top, inner), holders
                if True in kinds:
                    stack.append((inner, chains.with_sources(holders)))
