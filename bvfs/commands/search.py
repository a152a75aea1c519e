"""A session's way to its vault's index. `grep` uses it too, so it imports the writing side late."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bvfs.content.remote_packs import NotHeld
from bvfs.control.session import Session
from bvfs.folder.settings import DEFAULT_MODEL
from bvfs.model.errors import BvfsError, DiskFull
from bvfs.model.ids import ChunkId
from bvfs.model.records import Location
from bvfs.protocol.replica_state import final_seq
from bvfs.search import index
from bvfs.search.file_tree import FileTree
from bvfs.search.grep import Matched, Pattern, Unread, grep, grep_files
from bvfs.stores.protocol import StoreUnavailable

if TYPE_CHECKING:
    from bvfs.namespace.history.past_tree import PastTree
    from bvfs.search.searcher import Searcher


def tree_of(session: Session, *, download: bool) -> FileTree:
    reader = session.reader if download else session.held_reader
    return FileTree(session.rows, reader, session.settings.scratch, final_seq)


def tree_to_scan(session: Session) -> FileTree:
    """It downloads, until the store is found to be offline: each file would wait for it anew."""
    tree, outage = tree_of(session, download=True), list[BvfsError]()
    download = tree.reader.fetch

    def fetch(chunk: ChunkId, copies: list[Location]) -> bytes:
        try:
            return (session.held_reader.fetch if outage else download)(chunk, copies)
        except NotHeld:
            raise outage[0].with_traceback(None) from None
        except BvfsError as error:
            status = (holder := session.connected()) and holder.status()
            if isinstance(error, StoreUnavailable) or (status and not status["online"]):
                outage.append(error)
            raise

    tree.reader.fetch = fetch
    return tree


def grep_below(
    session: Session, pattern: Pattern, top: bytes, at: "int | PastTree", everything: bool
) -> Iterator[Matched | Unread]:
    """Of a canonical path that exists at a seq, or in its past tree."""
    tree, seq = tree_to_scan(session), at if isinstance(at, int) else at.seq_of(b"")
    scope = tree.scope(top, seq, everything=everything)
    if isinstance(at, int) or not at.late_names:
        return grep(tree, index_file(session), pattern, scope, seq)
    from bvfs.search.past_files import files_of

    return grep_files(tree, pattern, files_of(at, top, session.skip_below(top, scope.everything)))


def index_file(session: Session) -> Path | None:
    """None if the vault keeps no index."""
    return None if session.settings.index_mode == "off" else session.folder.index


@contextmanager
def searching(
    session: Session, *, semantic: bool = False, download: bool = False, afresh: bool = False
) -> Iterator["Searcher"]:
    """It answers for all that is committed, so settle first."""
    from bvfs.search.searcher import Searcher

    # At its low priority, the mount's indexer could keep this one waiting for long.
    _stop_indexer(session)
    model = (session.settings.model or DEFAULT_MODEL) if semantic else None
    tree = tree_of(session, download=download)
    with (
        index.writing(index_file(session), afresh=afresh) as opened,
        closing(Searcher(opened, tree, model)) as searcher,
    ):
        yield searcher


def forget_erased(session: Session) -> None:
    """Leave in the index no trace of content that was erased. Call it after a prune or a purge."""
    if session.folder.index.exists():
        from bvfs.search.indexer import follow

        _stop_indexer(session)
        try:
            with index.writing(session.folder.index) as opened:
                follow(opened, tree_of(session, download=False))
        except (DiskFull, index.DamagedIndex):
            index.remove(session.folder.index)


def drop_unwanted_index(session: Session) -> None:
    if session.folder.settings().index_mode == "off":
        _stop_indexer(session)
        index.remove(session.folder.index)


def _stop_indexer(session: Session) -> None:
    if holder := session.connected():
        holder.stop_indexing()
