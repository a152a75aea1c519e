"""Groups: files that work only together, and so must come from one side and one moment.

One kind is a `.git` folder. The other is a SQLite database with the *companions* that are named
after it: its logs, which hold committed rows, and the index of its log.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Save, decode
from bvfs.model.records import Change, Content, Entry, Node, Version

GIT = b".git"
JOURNAL = b"-journal"
WAL = b"-wal"
LOGS = (WAL, JOURNAL)
INDEX = b"-shm"  # SQLite makes it again from the log, so a change to it alone is no change.
ENDINGS = (*LOGS, INDEX)
HEADER = b"SQLite format 3\0"
_SMALLEST_PAGE = 512

Stream = Callable[[Content], Iterable[bytes | memoryview]]


def database_name(name: bytes) -> bytes | None:
    """The name, or the path, of the database whose companion this would be."""
    if not name.endswith(ENDINGS):
        return None
    stem = name.rpartition(b"-")[0]
    return stem if stem.rpartition(b"/")[2] else None


def members(database: bytes) -> list[bytes]:
    """The names, or the paths, that a database's group may have."""
    return [database, *(database + ending for ending in ENDINGS)]


def may_be_database(file: Node | Version) -> bool:
    """Whether it is made of whole pages. It reads no content, and serves to decide what stays."""
    is_file = not isinstance(file, Node) or file.is_file
    return is_file and file.size > 0 and file.size % _SMALLEST_PAGE == 0


def is_database(content: Content | None, stream: Stream) -> bool:
    if content is None or content.size < len(HEADER):
        return False
    return b"".join(stream(content._replace(size=len(HEADER)))) == HEADER


def counts_as_database(rows: Rows, node: Node | None, stream: Stream | None) -> bool:
    """Its header decides. Where that cannot be read, a file of whole pages is taken for one.

    So a restore works offline, and on a file that is damaged or pruned.
    """
    if node is None or not may_be_database(node):
        return False
    content = rows.version(node.id, node.version).content
    with suppress(BvfsError):
        return not (content and stream) or is_database(content, stream)
    return True


def database_beside(rows: Rows, entry: Entry, seq: int) -> Node | None:
    """What may be the database of a companion, as it was at `seq`."""
    name = database_name(entry.name)
    node = rows.child(entry.parent, name, seq) if name else None
    return node if node and may_be_database(node) else None


def databases_ever(rows: Rows, companion: NodeId) -> Iterator[Entry]:
    """The entries that it ever lay beside as a companion, cut to the seqs at which it did."""
    for own in past.entries_ever(rows, companion):
        name = database_name(own.name)
        for entry in past.holders(rows, own.parent, name) if name else ():
            since, until = max(entry.since, own.since), min(entry.until, own.until)
            if since < until:
                yield replace(entry, since=since, until=until)


def has_living_database(rows: Rows, companion: NodeId) -> bool:
    """Whether it was a companion of what may be a database, and still exists under any name."""
    beside = (rows.node(entry.node) for entry in databases_ever(rows, companion))
    return any(node.links and may_be_database(node) for node in beside)


def is_spent(rows: Rows, companion: Entry, stream: Stream | None = None) -> bool:
    """Whether a deleted companion's database went on without it. Put back, it would do damage."""
    if not database_name(companion.name) or rows.node(companion.node).is_folder:
        return False
    then = database_beside(rows, companion, companion.until - 1)
    now = database_beside(rows, companion, rows.head())
    went_on = then and now and (then.id, then.version) != (now.id, now.version)
    return bool(went_on) and counts_as_database(rows, now, stream)


def whole_at(rows: Rows, version: Version) -> int:
    """The seq by which a database's version had its logs, which may be saved just after it.

    The changes of one command bear one time.
    """
    seq, time = version.seq, decode(rows.change(version.seq).operation).time
    for change in past.changes_between(rows, seq, rows.head()):
        operation = decode(change.operation)
        is_save = isinstance(operation, Save)
        if is_save and change.node == version.node:
            break
        if operation.time != time and not (is_save and _serves(rows, change, version.node)):
            break
        seq = change.seq
    return seq


def _serves(rows: Rows, change: Change, database: NodeId) -> bool:
    beside = (
        database_beside(rows, e, change.seq) for e in rows.entries_of(change.node, change.seq)
    )
    return any(node and node.id == database for node in beside)
