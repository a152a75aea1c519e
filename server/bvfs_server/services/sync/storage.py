"""The storage coordinator: which chunks are missing, where a pack goes, and where chunks lie."""

import errno
import hmac
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple
from urllib.parse import urlencode
from uuid import UUID

from bvfs.catalog.tables import chunks, garbage, quarantine
from bvfs.content.coding import CLEAR, RAW, ZSTD, plain_size
from bvfs.content.pack import pack_key, read_index
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import ChunkId, PackId, new_id
from bvfs.model.limits import CHUNK_BYTES, GIB, MIB
from bvfs.model.records import Location, PackState
from bvfs.model.units import format_size
from bvfs.protocol import wire
from bvfs.stores.protocol import MissingObject, ShortObject, StoreError
from bvfs.stores.s3 import S3Store
from bvfs.upkeep import check
from bvfs_server.db import locations, sites
from bvfs_server.db.connections import DbSession
from bvfs_server.db.sites import HOME, Site
from bvfs_server.db.writing import Write, head_of, writing
from bvfs_server.errors import (
    Forbidden,
    Invalid,
    NotFound,
    OverQuota,
    TooLarge,
    Unavailable,
    require_at_most,
)
from bvfs_server.services.accounts.callers import Caller, Permission
from bvfs_server.services.guests import guest_chunks
from bvfs_server.services.server import CODING, Server

CHUNKS_PATH = "/v1/storage/chunks"
STAGING = "staging/"
OPEN_UPLOADS = 1000  # For each user.
SPARE_BYTES = GIB  # Of open packs, beyond the quota. Only a pack tells how much of it is new.
_VERIFYING = threading.Semaphore(4)  # Each holds a pack in memory.
_MINE = "account = ? AND id = ?"
INDEX_BYTES = 16 * MIB
UNPACKED_BYTES = 32 * GIB
OBJECTS_PATH = "/v1/objects"
URL_SECONDS = 3600

Method = Literal["GET", "PUT"]


class NewPack(NamedTuple):
    """One that is verified, announced and stored."""

    id: PackId
    size: int
    copies: list[Location]
    unread: set[ChunkId]  # The tenant's older copies of these could not be read.


def staging_key(account: UUID, pack: PackId) -> str:
    return f"{STAGING}{account.hex}-{pack.hex()}"


def negotiate(server: Server, caller: Caller, asked: wire.Negotiate) -> wire.Missing:
    require_at_most(wire.HASHES, max(len(asked.chunks), len(asked.pages)), "hashes")
    if any(len(name) != 32 for name in (*asked.chunks, *asked.pages)):
        raise Invalid("A hash has 32 bytes")
    with server.pool.session(caller.tenant) as session:
        stored = {chunk: chunk for chunk in asked.chunks}
        if caller.is_guest:
            known = guest_chunks.known(session, caller, asked.chunks)
            stored = {name: each.source.chunk for name, each in known.items()}
        locations.promise(session, stored.values())
        held = locations.sound_chunks(session, stored.values())
        # Whoever has just written a chunk's bytes needs them all.
        rest = () if asked.read_back else set(stored.values()) - held
        left = locations.sound_remnants(session, rest)
        pages = locations.whole_pages(session, () if caller.is_guest else asked.pages)
    if asked.read_back:
        held = readable(server, caller.tenant, held)
    held |= left.keys()
    return wire.Missing(
        tuple(chunk for chunk in asked.chunks if stored.get(chunk) not in held),
        tuple(page for page in asked.pages if page not in pages),
        () if caller.is_guest else tuple(left.items()),
    )


def readable(server: Server, tenant: UUID, held: Collection[ChunkId]) -> set[ChunkId]:
    """Those that the store gives back. An upload replaces the others, so damage is quarantined.

    A copy at a site that does not answer is left out too, but nothing is held against it.

    The caller must hold no connection.
    """
    if not held:
        return set()
    with server.pool.session(tenant) as session:
        copies = [copy for each in locations.copies_of(session, held).values() for copy in each]
    packs, bad, sound = server.packs_of(tenant), set[Location](), set[ChunkId]()
    for in_pack in check.by_pack(copies).values():
        with suppress(StoreError):
            bad |= check.unsound(packs, in_pack)
            sound.update(copy.chunk for copy in in_pack if copy not in bad)
    if bad:
        with writing(server.pool, tenant) as tx:
            quarantine.add(tx, bad)
    return sound


def presign(server: Server, caller: Caller, asked: wire.Presign) -> wire.Signed:
    _require_writer(caller)
    if len(asked.pack) != 16:
        raise Invalid("A pack's id has 16 bytes")
    if asked.size > wire.PACK_BYTES:
        raise TooLarge("The pack", format_size(wire.PACK_BYTES))
    with server.pool.session(caller.tenant) as session:
        head = head_of(session, lock=True)
        add = """INSERT INTO upload (account, id, size, created) VALUES (?, ?, ?, ?)
            ON CONFLICT (account, id) DO UPDATE
            SET size = excluded.size, created = excluded.created, committed = NULL"""
        session.query(add, caller.account, asked.pack, asked.size, time.time_ns())
        count = "SELECT count(*) FROM upload WHERE account = ? AND committed IS NULL"
        require_at_most(OPEN_UPLOADS, session.query(count, caller.account)[0][0], "open uploads")
        staged = "SELECT sum(size) FROM upload WHERE committed IS NULL"
        head.require_room(max(1, int(session.query(staged)[0][0]) - SPARE_BYTES))
    key = staging_key(caller.account, asked.pack)
    return wire.Signed(signed_url(server, caller.tenant, "PUT", key, asked.size))


def _require_writer(caller: Caller) -> None:
    if caller.is_guest and not caller.granted(Permission.EDIT):
        cause = f"No share lets {caller.email} edit"
        raise BvfsError(errno.EROFS, cause, "Ask for that right, and run `bvfs sync`")


def commit(server: Server, caller: Caller, asked: wire.CommitPack) -> wire.Done:
    """The staging key is read once, so what is hashed is what is kept, whoever writes there."""
    _require_writer(caller)
    mine, store = (caller.account, asked.pack), server.store_of(caller.tenant)
    with server.pool.session(caller.tenant) as session:
        upload = session.one(f"SELECT size, committed FROM upload WHERE {_MINE}", *mine)
    if upload is None:
        raise NotFound("such upload", "Ask for a URL, and send the pack again")
    size, committed = upload
    if committed is None:
        with _VERIFYING:
            try:
                data = store.read(staging_key(*mine), 0, size)
            except (MissingObject, ShortObject):
                raise NotFound("whole pack at the upload's URL", "Send it again") from None
            try:
                sent = keep_pack(server, caller.tenant, data, as_new=caller.is_guest)
            except (OverQuota, Invalid, TooLarge):  # Its sender tries again with a new upload.
                server.pool.query(caller.tenant, f"DELETE FROM upload WHERE {_MINE}", *mine)
                store.delete(staging_key(*mine))
                raise
        with server.pool.session(caller.tenant) as session:
            if caller.is_guest:
                guest_chunks.note_sent(session, caller, sent)
            session.query(f"UPDATE upload SET committed = ? WHERE {_MINE}", time.time_ns(), *mine)
    store.delete(staging_key(*mine))
    return wire.Done()


def keep_pack(server: Server, tenant: UUID, data: bytes, *, as_new: bool = False) -> set[ChunkId]:
    """Verify a pack, and make those of its chunks that the tenant lacks durable. Returns all.

    It gets an id of the server's own, so nobody can write to the key of a pack that is in use.
    With `as_new` the quota must have room for all of it, so a refusal is no dedup answer.
    """
    pack = new_id()
    claimed = claimed_chunks(pack, data)
    if as_new and any(copy.kept for copy in claimed):
        raise Invalid("A guest can send only whole chunks")
    names = {copy.chunk: copy for copy in claimed}
    with server.pool.session(tenant) as session:
        locations.promise(session, names)
        held = locations.sound_chunks(session, names)
        new = names.keys() if as_new else names.keys() - held
        head_of(session).require_room(sum(names[name].size for name in new))
    verify_chunks(data, claimed)
    sound = readable(server, tenant, held)
    if len(sound) == len(names):
        return set(names)
    with server.pool.session(tenant) as session:
        announce(session, pack)
    server.store_of(tenant).put(pack_key(pack), data)
    with writing(server.pool, tenant) as tx:
        record(tx, NewPack(pack, len(data), list(names.values()), held - sound))
    return set(names)


def keep_guests_pack(server: Server, caller: Caller, data: bytes) -> None:
    _require_writer(caller)
    sent = keep_pack(server, caller.tenant, data, as_new=True)
    with server.pool.session(caller.tenant) as session:
        guest_chunks.note_sent(session, caller, sent)


def announce(session: DbSession, pack: PackId) -> None:
    """Before it goes to the store, since `gc` deletes a pack that has no row.

    The session need not wait for the disk: if a crash takes the row, `record` refuses the pack.
    """
    session.defer("SET LOCAL synchronous_commit = off")
    add = "INSERT INTO pack (id, state, size) VALUES (?, ?, 0)"
    session.defer(add, pack, PackState.WRITING.value)


def claimed_chunks(pack: PackId, data: bytes) -> list[Location]:
    """What the index says, if that is possible and within the limits. It unpacks nothing."""

    def read(offset: int, length: int) -> bytes:
        if length > INDEX_BYTES:
            raise TooLarge("The pack's index", format_size(INDEX_BYTES))
        return data[offset : offset + length]

    try:
        claimed = read_index(pack, len(data), read, CODING)
    except Damaged:
        raise Invalid("The upload is not a whole pack") from None
    end = 0
    for copy in claimed:
        if not _is_plausible(copy) or copy.offset < end:
            raise Invalid("The pack's index names a chunk that cannot be in it")
        if copy.size > CHUNK_BYTES:
            raise TooLarge("A chunk", format_size(CHUNK_BYTES))
        end = copy.offset + copy.length
    if sum(copy.size for copy in claimed) > UNPACKED_BYTES:
        raise TooLarge("What the pack unpacks to", format_size(UNPACKED_BYTES))
    return claimed


def _is_plausible(copy: Location) -> bool:
    size = plain_size(copy.size, copy.kept) or 0
    return (
        copy.cipher == CLEAR
        and copy.codec in (RAW, ZSTD)
        and 0 < copy.length <= size
        and (copy.codec == ZSTD or copy.length == size)
    )


def verify_chunks(data: bytes, claimed: list[Location]) -> None:
    for copy in claimed:
        try:
            CODING.decode(data[copy.offset : copy.offset + copy.length], copy)
        except Damaged:
            cause = f"The bytes sent as chunk {copy.chunk.hex()} do not have that hash"
            raise Invalid(cause) from None


def record(tx: Write, pack: NewPack) -> None:
    """Once this commits, versions may refer to its chunks. Raises `OverQuota`."""
    older = locations.copies_of(tx.session, [copy.chunk for copy in pack.copies])
    if not tx.query("DELETE FROM pack WHERE id = ? RETURNING id", pack.id):
        raise Unavailable("The store", "it was so slow that the upload expired")
    held = locations.sound_chunks(tx.session, older) - pack.unread
    # No name vouches for a remnant's bytes, so one that was sent never takes a copy's place.
    held |= {copy.chunk for copy in pack.copies if copy.kept} & older.keys()
    new = [copy for copy in pack.copies if copy.chunk not in held]
    tx.charge(sum(copy.size for copy in new if copy.chunk not in older))
    if damaged := [copy for name in older.keys() - held for copy in older[name]]:
        garbage.drop_copies(tx, damaged)
    chunks.add_chunks(tx, new)
    chunks.mark_stored(tx, pack.id, pack.size)


def resolve(server: Server, caller: Caller, asked: wire.Resolve) -> wire.Resolved:
    require_at_most(wire.HASHES, len(asked.chunks), "hashes")
    if caller.is_guest:
        return _resolve_for_guest(server, caller, asked.chunks)
    with server.pool.session(caller.tenant, steady=True) as session:
        known = locations.copies_of(session, asked.chunks)
        found = [copy for chunk in asked.chunks for copy in known.pop(chunk, ())]
        if found:
            found += locations.neighbours(session, found[0])
        packs = list({copy.pack for copy in found})
        sizes = session.query("SELECT id, size FROM pack WHERE id = ANY(?)", packs)
    with server.pool.session(caller.tenant) as session:
        sites.note_read(session, packs)
        placed = sites.of_packs(session, packs)
    sign = partial(signed_url, server, caller.tenant, "GET")
    urls = [
        (pack, wire.Signed(sign(pack_key(pack), size, placed[pack][0]))) for pack, size in sizes
    ]
    return wire.Resolved(tuple(dict.fromkeys(found)), tuple(urls))


def _resolve_for_guest(server: Server, caller: Caller, asked: tuple[ChunkId, ...]) -> wire.Resolved:
    """All of a guest's bytes come through the server."""
    with server.pool.session(caller.tenant, steady=True) as session:
        sources = guest_chunks.readable(session, caller, asked)
    found = tuple(source.as_pack(name) for name, source in sources.items())
    urls = ((copy.pack, wire.Signed(f"{CHUNKS_PATH}/{copy.chunk.hex()}")) for copy in found)
    return wire.Resolved(found, tuple(urls))


def read_chunk(server: Server, caller: Caller, name: ChunkId) -> bytes:
    with server.pool.session(caller.tenant, steady=True) as session:
        if not (source := guest_chunks.readable(session, caller, [name]).get(name)):
            raise NotFound("such chunk")
        copies = locations.copies_of(session, [source.chunk])[source.chunk]
    return source.cut(server.packs_of(caller.tenant).fetch(source.chunk, copies))


class Permit(NamedTuple):
    method: Method
    key: str  # In the whole store.
    size: int
    expires: int  # In seconds since 1970.

    def signature(self, server: Server) -> str:
        message = "\n".join(map(str, self)).encode(errors="replace")
        return server.sign(message).hex()

    def verify(self, server: Server, signature: str) -> None:
        is_ours = hmac.compare_digest(signature.encode(), self.signature(server).encode())
        if not is_ours or self.expires < time.time():
            raise Forbidden("The URL has expired, or was not signed here", "Ask for a new one")


def signed_url(
    server: Server, tenant: UUID, method: Method, key: str, size: int, site: Site = HOME
) -> str:
    """It moves exactly `size` bytes with no token. One on the server itself starts with `/`."""
    key, store = server.store_of(tenant).prefix + key, server.store_at(site).inner
    if server.settings.presign and isinstance(store, S3Store):
        return store.presign(key, URL_SECONDS, put_size=size if method == "PUT" else None)
    permit = Permit(method, key, size, int(time.time()) + URL_SECONDS)
    query = {"size": size, "expires": permit.expires, "signature": permit.signature(server)}
    return f"{OBJECTS_PATH}/{key}?{urlencode(query)}"
