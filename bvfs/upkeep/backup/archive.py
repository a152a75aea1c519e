"""The objects that a store holds beside packs: their keys, their fields and their encoding.

None of them is needed alone. Each has a spare, but for parts, whose parity is in their head's.
"""

import errno
import re
import struct
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import zstandard
from blake3 import blake3

from bvfs.catalog.replication import Batch
from bvfs.content.coding import Coding
from bvfs.model.errors import BvfsError, Damaged, NewerFormat
from bvfs.model.limits import MIB
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.shapes import checked
from bvfs.model.text import shown
from bvfs.stores.protocol import MissingObject, Store, StoreError
from bvfs.stores.retrying import probe

T = TypeVar("T")

FORMAT = 2
_LEVEL = 9  # From here on, zstd looks far enough back to find an id again in another table.
SETTINGS_KEY = "settings"
SPARE = ".spare"  # Ends the key of an object's spare.
OWNER = 0  # The number of an epoch's first record.
_FIRST_WITH_SPARES = 2
_MAGIC = b"BVFSMETA"
_HEADER = struct.Struct(">8sI32s")
_LARGEST = 1024 * MIB
_MOST_PARTS = 100_000
_MALFORMED = ValueError, TypeError, LookupError, OverflowError
_PLACE = re.compile(
    r"(?:catalog|rows)/(\d{10})/(?:owner|(\d{10})(?:-\w+-\d+)?)(?:\.spare)?", re.ASCII
)


class Parity:
    """The XOR of several objects, which gives back any one of them from the others."""

    def __init__(self, sizes: Iterable[int] = (), xor: bytes = b"") -> None:
        self.sizes = list(sizes)
        self._xor = int.from_bytes(xor, "little")  # So a shorter object counts as ending in zeros.

    def add(self, data: bytes) -> None:
        self.sizes.append(len(data))
        self._xor ^= int.from_bytes(data, "little")

    def __bytes__(self) -> bytes:
        return self._xor.to_bytes(max(self.sizes, default=0), "little")

    def restore(self, index: int, others: Iterable[bytes]) -> bytes:
        """It gives other bytes if one of the `others` has changed."""
        rest = Parity(self.sizes, bytes(self))
        for data in others:
            rest.add(data)
        return bytes(rest)[: self.sizes[index]]


class RecordPlace(NamedTuple):
    """Where a record lies. Places sort in the order in which they were written."""

    epoch: int
    number: int

    @property
    def key(self) -> str:
        name = "owner" if self.number == OWNER else f"{self.number:010}"
        return f"catalog/{self.epoch:010}/{name}"

    def part_key(self, token: str, index: int) -> str:
        return f"rows/{self.epoch:010}/{self.number:010}-{token}-{index:05}"

    def part_keys(self, head: "Head") -> list[str]:
        return [self.part_key(head.token, index) for index in range(head.parts)]


class Owner(NamedTuple):
    vault: str
    device: str
    moved_to: str | None = None  # Set if the vault has left this store, and nobody writes to it.


class Head(NamedTuple):
    """Makes a checkpoint or a segment count, so it is written after its parts."""

    token: str  # Random, so that a vault knows its own work from a clone's.
    schema: int
    base: int  # The number of the checkpoint that this is, or that it builds on.
    after: int  # 0 in a checkpoint.
    seq: int
    time: int
    serial: int
    parts: int
    base_bytes: int
    segment_bytes: int  # Of all since the checkpoint.
    config: dict[str, Any]  # The settings that can change. Unlike the others, they are sealed.


class ArchiveListing(NamedTuple):
    """The owners and the heads that a store has, or has the spares of."""

    places: list[RecordPlace]
    keys: set[str]

    def has_both(self, place: RecordPlace) -> bool:
        return {place.key, place.key + SPARE} <= self.keys


class BadObject(BvfsError):
    def __init__(self, key: str, missing: bool = False) -> None:
        super().__init__(errno.EIO, f"Object {key} is {'missing' if missing else 'damaged'}")
        self.missing = missing


class StoreTaken(BvfsError):
    def __init__(self, store: Store) -> None:
        cause = f"The store {shown(store.url)} holds another vault"
        next_step = "Choose an empty store, or bring that vault back with `bvfs recover`"
        super().__init__(errno.EEXIST, cause, next_step)


class Archive:
    """Its methods block. Those that read raise BadObject, unless a spare makes up for it."""

    def __init__(self, store: Store, coding: Coding) -> None:
        self.store, self.coding = store, coding
        self.bypassed: dict[str, str] = {}  # By key, the faults that spares have made up for.

    def is_vacant(self) -> bool:
        prefixes = SETTINGS_KEY, "catalog/", "packs/"
        return not any(next(self.store.list(prefix), None) for prefix in prefixes)

    def places(self) -> list[RecordPlace]:
        """Of the owners and the heads."""
        return self.listing().places

    def listing(self) -> ArchiveListing:
        found = self._keys("catalog/")
        return ArchiveListing(sorted(set(found.values())), set(found))

    def keep_only(self, checkpoint: RecordPlace, head: Head) -> None:
        """Drop all that a checkpoint makes needless: heads first, so none is left without parts."""
        kept = {
            checkpoint.key,
            RecordPlace(checkpoint.epoch, OWNER).key,
            *checkpoint.part_keys(head),
        }
        for prefix in "catalog/", "rows/":
            for key, place in self._keys(prefix).items():
                if place <= checkpoint and key.removesuffix(SPARE) not in kept:
                    self.store.delete(key)

    def _keys(self, prefix: str) -> dict[str, RecordPlace]:
        matches = (_PLACE.fullmatch(stored.key) for stored in self.store.list(prefix))
        return {m[0]: RecordPlace(int(m[1]), int(m[2] or OWNER)) for m in matches if m}

    def settings(self) -> dict[str, Any]:
        return self._either(SETTINGS_KEY, lambda fields: {"id": fields["id"], **fields})

    def owner(self, epoch: int) -> Owner:
        return self._either(
            RecordPlace(epoch, OWNER).key, lambda fields: checked(Owner, Owner(**fields))
        )

    def head(self, place: RecordPlace) -> Head:
        return self._either(place.key, _head_of)

    def page(self, key: str) -> list[Batch]:
        """Rows that belong to no head."""
        return self._either(key, _batches_of)

    def part(self, key: str) -> list[Batch]:
        return self._get(key, _batches_of)

    def parts(self, place: RecordPlace, head: Head) -> Iterator[tuple[str, list[Batch]]]:
        keys = place.part_keys(head)

        def restored(key: str) -> list[Batch]:
            others = (self._read(other) for other in keys if other != key)
            data = self._get(
                place.key + SPARE, lambda spare: Parity(*spare[1:]).restore(keys.index(key), others)
            )
            return self._decode(key, data, _batches_of)

        for key in keys:
            yield key, self._or_else(key, self.part, restored)

    def verify_spare(self, key: str) -> None:
        """Raise BadObject if the object is sound, and its spare could not take its place."""
        try:
            value = self._decode(key, data := self._read(key), lambda value: value)
        except (BadObject, StoreError):  # Whoever reads it tells of that.
            return
        has_spare = _HEADER.unpack_from(data)[1] >= _FIRST_WITH_SPARES
        if has_spare and self._get(key + SPARE, lambda spare: spare[0]) != value:
            raise BadObject(key + SPARE)

    def put_settings(self, settings: dict[str, Any], *, if_absent: bool) -> None:
        self._put_both(SETTINGS_KEY, settings, if_absent)

    def put_owner(self, epoch: int, owner: Owner, *, if_absent: bool) -> None:
        self._put_both(RecordPlace(epoch, OWNER).key, owner._asdict(), if_absent)

    def put_head(self, place: RecordPlace, head: Head, parity: Parity | None = None) -> None:
        self._put_both(place.key, head._asdict(), True, parity)

    def put_page(self, key: str, encoded_batches: list[bytes]) -> None:
        self._put_both(key, encoded_batches, if_absent=False)

    def put_parts(
        self, place: RecordPlace, token: str, parts: Iterable[list[bytes]], parity: Parity
    ) -> None:
        """Another core compresses each part while the next is read.

        The store is used only in the caller's thread, since the process's end waits for the other.
        """

        def put(key: str, encoding: Future[bytes]) -> None:
            self.store.put(key, data := encoding.result(), if_absent=False)
            parity.add(data)

        with ThreadPoolExecutor(1) as pool:
            waiting = []
            for index, part in enumerate(parts):
                key = place.part_key(token, index)
                waiting.append((key, pool.submit(self._encoded, key, part)))
                if len(waiting) > 1:
                    put(*waiting.pop(0))
            for last in waiting:
                put(*last)

    def _put_both(
        self, key: str, value: object, if_absent: bool, parity: Parity | None = None
    ) -> None:
        """Only the winner of a race may write the spare. With no race, the spare goes first."""
        parity = parity or Parity()
        if if_absent:
            self._put(key, value, if_absent=True)
        self._put(key + SPARE, [value, parity.sizes, bytes(parity)], if_absent=False)
        if not if_absent:
            self._put(key, value, if_absent=False)
        self.bypassed.pop(key, None)

    def _put(self, key: str, value: object, if_absent: bool) -> None:
        self.store.put(key, self._encoded(key, value), if_absent=if_absent)

    def _encoded(self, key: str, value: object) -> bytes:
        packed = zstandard.compress(to_bytes(value), _LEVEL)
        body = self._coding_of(key).seal(packed, key.encode())
        return _HEADER.pack(_MAGIC, FORMAT, _checksum(FORMAT, key, body)) + body

    def _either(self, key: str, parse: Callable[[Any], T]) -> T:
        return self._or_else(
            key,
            lambda key: self._get(key, parse),
            lambda key: self._get(key + SPARE, lambda spare: parse(spare[0])),
        )

    def _or_else(self, key: str, usual: Callable[[str], T], spare: Callable[[str], T]) -> T:
        try:
            return usual(key)
        except BadObject as error:
            with suppress(BadObject):
                found, self.bypassed[key] = spare(key), error.cause
                return found
            raise
        except StoreError:
            # A disk tells of a bad sector as it tells of being unplugged.
            if self.store.abilities.local:
                with suppress(BadObject, StoreError):
                    probe(self.store)
                    found, self.bypassed[key] = spare(key), f"Object {key} cannot be read"
                    return found
            raise

    def _get(self, key: str, parse: Callable[[Any], T]) -> T:
        return self._decode(key, self._read(key), parse)

    def _read(self, key: str) -> bytes:
        try:
            return self.store.read(key)
        except MissingObject:
            raise BadObject(key, missing=True) from None

    def _decode(self, key: str, data: bytes, parse: Callable[[Any], T]) -> T:
        try:
            (magic, found, checksum), body = _HEADER.unpack_from(data), data[_HEADER.size :]
            if magic != _MAGIC or checksum != _checksum(found, key, body):
                raise BadObject(key)
            if found > FORMAT:
                raise NewerFormat(f"The store {shown(self.store.url)}", found, FORMAT)
            frame = self._coding_of(key).unseal(body, key.encode())
            if not 0 < zstandard.frame_content_size(frame) <= _LARGEST:
                raise BadObject(key)
            return parse(from_bytes(zstandard.decompress(frame)))
        except (Damaged, struct.error, zstandard.ZstdError, *_MALFORMED):
            raise BadObject(key) from None

    def _coding_of(self, key: str) -> Coding:
        # The settings hold the wrapped key, so they must be readable without it.
        return Coding() if key.removesuffix(SPARE) == SETTINGS_KEY else self.coding


def _batches_of(part: list[bytes]) -> list[Batch]:
    return [checked(Batch, from_bytes(each)) for each in part]


def _head_of(fields: dict[str, Any]) -> Head:
    head = checked(Head, Head(**fields))
    if not (head.token.isalnum() and head.token.isascii() and len(head.token) <= 64):
        raise ValueError("no key can hold its token")
    if not (head.schema and head.base and 0 < head.parts <= _MOST_PARTS):
        raise ValueError("its numbers are impossible")
    return head


def _checksum(format_: int, key: str, body: bytes) -> bytes:
    """It covers the key too, so that an object in the wrong place counts as damaged."""
    return blake3(f"{format_} {key}\n".encode()).update(body).digest()
