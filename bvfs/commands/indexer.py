"""The process that a mount starts to work on its vault's index, and that ends when it is done.

With a vault's folder it updates the index. With a query and a path as well, it prints the matches.
"""

import os
import sys
from contextlib import closing
from pathlib import Path

from bvfs.commands.search import searching, tree_of
from bvfs.commands.timeline import count_ahead
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.progress import Progress
from bvfs.namespace import paths
from bvfs.search import index
from bvfs.search.file_tree import Scope
from bvfs.search.indexer import follow
from bvfs.search.searcher import Searcher

_MOST_MATCHES = 1000


class _WhileMounted(Progress):
    """A mount that was killed cannot stop its indexer, and no command could."""

    def __init__(self) -> None:
        self._mount = os.getppid()

    def advance(self, done: int) -> None:
        if os.getppid() != self._mount:
            sys.exit()


def update(folder: VaultFolder) -> None:
    progress = _WhileMounted()
    with open_session(folder) as session:
        count_ahead(session)
    with open_session(folder) as session, index.writing(folder.index) as opened:
        tree = tree_of(session, download=False)
        follow(opened, tree)
        if session.settings.index_mode == "background":
            with closing(Searcher(opened, tree)) as searcher:
                searcher.catch_up(Scope(), progress)


def print_matches(folder: VaultFolder, query: str, top: bytes) -> None:
    with open_session(folder) as session:
        scope = tree_of(session, download=False).scope(top, session.settle(), everything=False)
        with searching(session) as searcher:
            hits, _, _ = searcher.search(query, scope, _MOST_MATCHES)
    for hit in hits:
        sys.stdout.buffer.write((paths.below(top, hit.path) or b"") + b"\0")


if __name__ == "__main__":
    try:
        if sys.argv[2:]:
            print_matches(VaultFolder(Path(sys.argv[1])), sys.argv[2], os.fsencode(sys.argv[3]))
        else:
            update(VaultFolder(Path(sys.argv[1])))
    except (BvfsError, OSError) as error:
        sys.exit(str(error))
