"""The process that a mount starts to update its vault's index. It ends when it has caught up."""

import os
import sys
from contextlib import closing
from pathlib import Path

from bvfs.commands.search import tree_of
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.progress import Progress
from bvfs.search import index
from bvfs.search.following import follow
from bvfs.search.searcher import Searcher
from bvfs.search.tree import Scope


class _WhileMounted(Progress):
    """A mount that was killed cannot stop its indexer, and no command could."""

    def __init__(self) -> None:
        self._mount = os.getppid()

    def advance(self, done: int) -> None:
        if os.getppid() != self._mount:
            sys.exit()


def update(folder: VaultFolder) -> None:
    progress = _WhileMounted()
    with open_session(folder) as session, index.writing(folder.index) as opened:
        tree = tree_of(session, download=False)
        follow(opened, tree)
        if session.settings.index_mode == "background":
            with closing(Searcher(opened, tree)) as searcher:
                searcher.catch_up(Scope(), progress)


if __name__ == "__main__":
    try:
        update(VaultFolder(Path(sys.argv[1])))
    except (BvfsError, OSError) as error:
        sys.exit(str(error))
