"""The Files service, on uploads that take several requests: to signed URLs, or piece by piece.

Their parts wait in the store, so any process can go on with one. Committing chunks them.
What was begun and abandoned expires, a replica's packs included.
"""

import errno
import time
from collections.abc import Iterator
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks
from bvfs.content.pack import pack_key
from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.ids import NodeId, time_of
from bvfs.model.limits import KIB, MIB
from bvfs.model.records import PackState
from bvfs.model.units import format_size
from bvfs.namespace import paths
from bvfs.namespace.history.ages import Ages
from bvfs.protocol import wire
from bvfs.stores.protocol import MissingObject, ShortObject
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import head_of, writing
from bvfs_server.errors import Invalid, NotFound, require_at_most
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.files.edits import Expect, IncomingFile, rehearse_save
from bvfs_server.services.files.intake import require_size
from bvfs_server.services.leases.patience import patient
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import edit_locks
from bvfs_server.services.sharing.access import Ref, Right, authorise, locate, visible_path
from bvfs_server.services.sync.storage import OPEN_UPLOADS, STAGING, signed_url, staging_key
from bvfs_server.services.upkeep import lifecycle

PARTS = 10_000
PART_SIZES = range(64 * KIB, wire.PACK_BYTES + 1)
PIECE_BYTES = 8 * MIB
_FOLDER = "uploads/"
_COLUMNS = "id, created, base, path, if_match, if_none_match, size, received, metadata, node, seq"
_ADD_PART = "INSERT INTO file_part (upload, position, size, key) VALUES (?, ?, ?, ?)"


class Upload(NamedTuple):
    id: UUID
    created: int
    base: NodeId
    path: bytes
    if_match: str
    if_none_match: str
    size: int
    received: int | None  # None if its parts go to signed URLs.
    metadata: str  # As a tus client sent it.
    node: NodeId | None = None
    seq: int | None = None  # None until it is committed.

    def require_fit(self, offset: int, length: int) -> None:
        if offset != self.received:
            raise WrongOffset
        if offset + length > self.size:
            raise Invalid(f"The upload is for {self.size} bytes, and more were sent")


class Part(NamedTuple):
    offset: int
    size: int
    url: str


class WrongOffset(BvfsError):
    def __init__(self) -> None:
        super().__init__(errno.EBUSY, "The upload is at another offset", "Ask for it with HEAD")


def create(
    server: Server,
    caller: Caller,
    ref: Ref,
    size: int,
    expect: Expect,
    part_size: int | None,
    metadata: str = "",
) -> Upload:
    """With no `part_size`, the bytes come by `append`."""
    require_size(size)
    if part_size is not None and part_size not in PART_SIZES:
        raise Invalid(f"A part has {format_size(PART_SIZES[0])} to {format_size(PART_SIZES[-1])}")
    offsets = range(0, size or 1, part_size) if part_size else range(0)
    require_at_most(PARTS, len(offsets), "parts")
    rehearse_save(server, caller, ref, expect)
    received = None if part_size else 0
    upload = Upload(uuid4(), time.time_ns(), *ref, *expect, size, received, metadata)
    with server.pool.session(caller.tenant) as session:
        edit_locks.require_unlocked(session, caller, ref)
        head = head_of(session, lock=True)
        begun = "SELECT coalesce(sum(size), 0) FROM file_upload WHERE seq IS NULL"
        head.require_room(size and size + int(session.query(begun)[0][0]))
        count = "SELECT count(*) + 1 FROM file_upload WHERE account = ? AND seq IS NULL"
        require_at_most(OPEN_UPLOADS, session.query(count, caller.account)[0][0], "open uploads")
        add = f"INSERT INTO file_upload (account, {_COLUMNS}) VALUES (?{', ?' * len(upload)})"
        session.query(add, caller.account, *upload)
        parts = [(upload.id, at, min(offsets.step, size - at), _new_key(upload)) for at in offsets]
        session.executemany(_ADD_PART, parts)
    return upload


def find(server: Server, caller: Caller, upload_id: UUID, *, resumable: bool) -> Upload:
    with server.pool.session(caller.tenant) as session:
        upload = _own(session, caller, upload_id)
        if (upload.received is not None) != resumable:
            raise NotFound(f"upload {upload_id}")
        if upload.node:
            authorise(Rows(session), caller, Right.EDIT, upload.node)
        else:
            locate(Rows(session), caller, Right.EDIT, Ref(upload.base, upload.path))
        return upload


def signed_parts(server: Server, caller: Caller, upload: Upload) -> list[Part]:
    """Where to PUT each part. Every call gives fresh URLs."""
    return [
        Part(offset, size, signed_url(server, caller.tenant, "PUT", key, size))
        for offset, size, key in _parts(server, caller, upload)
    ]


def append(server: Server, caller: Caller, upload: Upload, offset: int, data: bytes) -> Upload:
    """The last piece counts only with the commit, so a whole upload is always a saved file."""
    upload.require_fit(offset, len(data))
    end = offset + len(data)
    if end == upload.size:
        commit(server, caller, upload, data)
    elif data:
        _require_few_pieces(server, caller, upload, end)
        server.store_of(caller.tenant).put(key := _new_key(upload), data)
        advance = "UPDATE file_upload SET received = ? WHERE id = ? AND received = ? RETURNING id"
        with server.pool.session(caller.tenant) as session:
            if not session.one(advance, end, upload.id, offset):
                raise WrongOffset
            session.query(_ADD_PART, upload.id, offset, len(data), key)
    return upload._replace(received=end)


def commit(server: Server, caller: Caller, upload: Upload, last: bytes = b"") -> TreeItem:
    """Save the file. A repeat saves nothing, and gets the same answer."""
    if upload.seq is None:
        try:
            _save(server, caller, upload, last)
        except BvfsError:
            if find(server, caller, upload.id, resumable=upload.received is not None).seq is None:
                raise  # Or else another request has committed it meanwhile.
    _delete_parts(server, caller, upload)
    return saved(server, caller, upload)


def saved(server: Server, caller: Caller, upload: Upload) -> TreeItem:
    """The file as a committed upload left it."""
    with server.pool.session(caller.tenant, steady=True) as session:
        rows, (*_, node, seq) = Rows(session), _own(session, caller, upload.id)
        assert node and seq
        path = (
            visible_path(rows, caller, node) if caller.is_guest else paths.path_of(rows, node, seq)
        )
        return TreeItem(path or b"", rows.node(node, seq))


def abort(server: Server, caller: Caller, upload: Upload) -> None:
    """A file that it has saved stays."""
    server.pool.query(caller.tenant, "DELETE FROM file_upload WHERE id = ?", upload.id)
    _delete_parts(server, caller, upload)


def upload_lifetime(server: Server, tenant: UUID) -> int:
    ages = lifecycle.ages(server.pool, tenant)
    return ages.get(lifecycle.Rule.UPLOADS, server.settings.upload_lifetime)


def old_time(server: Server, tenant: UUID, age: int) -> int:
    with server.pool.reading(tenant) as rows:
        return max(Ages(rows).old_time(age), 0)


def expire_uploads(server: Server, tenant: UUID, before: int) -> None:
    """Those that began before this time, and whatever was PUT to a URL after its commit."""
    _expire_parts(server, tenant, before)
    store = server.store_of(tenant)
    staged = {found.key for found in store.list(STAGING)}  # First: a row comes before its object.
    with server.pool.session(tenant) as session:
        session.query("DELETE FROM upload WHERE created < ?", before)
        session.query("DELETE FROM promised WHERE since < ?", before)
        wanted = session.query("SELECT account, id FROM upload WHERE committed IS NULL")
        begun = chunks.packs_in_state(Rows(session), PackState.WRITING)
        old = [pack for pack in begun if time_of(pack) < before]
        drop = "DELETE FROM pack WHERE id = ANY(?) AND state = ? RETURNING id"
        dropped = session.query(drop, old, PackState.WRITING.value)
    for key in staged - {staging_key(*upload) for upload in wanted}:
        store.delete(key)
    for (pack,) in dropped:
        store.delete(pack_key(pack))


def _expire_parts(server: Server, tenant: UUID, before: int) -> None:
    """Drop the uploads that began before this time, and all parts of none that is open."""
    store = server.store_of(tenant)
    staged = [found.key for found in store.list(_FOLDER)]  # First: a row comes before its parts.
    with server.pool.session(tenant) as session:
        session.query("DELETE FROM file_upload WHERE created < ?", before)
        still_open = session.query("SELECT id FROM file_upload WHERE seq IS NULL")
    wanted = tuple(_prefix(upload_id) for (upload_id,) in still_open)
    for key in staged:
        if not key.startswith(wanted):
            store.delete(key)


def _require_few_pieces(server: Server, caller: Caller, upload: Upload, end: int) -> None:
    """Each is an object in the store. An upload that is refused can go on with larger ones."""
    sql = "SELECT count(*) FROM file_part WHERE upload = ?"
    ((count,),) = server.pool.query(caller.tenant, sql, upload.id)
    if count >= PARTS + end // PART_SIZES[0]:
        next_step = f"Send at least {format_size(PART_SIZES[0])} at a time"
        raise PlainError(errno.E2BIG, "The upload has come in too many small pieces", next_step)


@patient
def _save(server: Server, caller: Caller, upload: Upload, last: bytes) -> None:
    ref, expect = Ref(upload.base, upload.path), Expect(upload.if_match, upload.if_none_match)
    with IncomingFile(server, caller, ref, expect) as file:
        for piece in _staged(server, caller, upload, upload.size - len(last)):
            file.add(piece)
        file.add(last)
        taken = file.finish()
    with writing(server.pool, caller.tenant) as tx:
        if _own(tx.session, caller, upload.id).seq is None:
            if taken.content.size != upload.size:
                raise WrongOffset
            node = file.save_in(tx, taken).node
            done = """UPDATE file_upload SET node = ?, seq = ?,
                received = CASE WHEN received IS NOT NULL THEN size END WHERE id = ?"""
            tx.session.query(done, node.id, tx.head(), upload.id)
            tx.session.query("DELETE FROM file_part WHERE upload = ?", upload.id)


def _staged(server: Server, caller: Caller, upload: Upload, end: int) -> Iterator[bytes]:
    store = server.store_of(caller.tenant)
    for offset, size, key in _parts(server, caller, upload):
        try:
            for at in range(0, size if offset < end else 0, PIECE_BYTES):
                yield store.read(key, at, min(PIECE_BYTES, size - at))
        except (MissingObject, ShortObject):
            cause = f"The part at byte {offset} has not arrived"
            raise PlainError(
                errno.EBUSY, cause, hint="PUT it to its URL, and commit again"
            ) from None


def _own(session: DbSession, caller: Caller, upload_id: UUID) -> Upload:
    sql = f"SELECT {_COLUMNS} FROM file_upload WHERE id = ? AND account = ?"
    if row := session.one(sql, upload_id, caller.account):
        return Upload(*row)
    raise NotFound(f"upload {upload_id}", "It may have expired: begin again")


def _parts(server: Server, caller: Caller, upload: Upload) -> list[tuple[int, int, str]]:
    sql = "SELECT position, size, key FROM file_part WHERE upload = ? ORDER BY position"
    return server.pool.query(caller.tenant, sql, upload.id)


def _delete_parts(server: Server, caller: Caller, upload: Upload) -> None:
    store = server.store_of(caller.tenant)
    for found in list(store.list(_prefix(upload.id))):
        store.delete(found.key)


def _prefix(upload_id: UUID) -> str:
    return f"{_FOLDER}{upload_id.hex}-"


def _new_key(upload: Upload) -> str:
    """Two requests for one offset never write the same object."""
    return _prefix(upload.id) + uuid4().hex
