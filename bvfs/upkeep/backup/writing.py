"""Writing one moment of the catalog to the store, as a segment or as a checkpoint."""

import errno
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

from bvfs.catalog import replication
from bvfs.catalog.replication import Batch
from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite import schema
from bvfs.catalog.tables import chunks, clocks, counters, journal
from bvfs.model.ids import PackId
from bvfs.model.limits import KIB, MIB
from bvfs.model.packing import to_bytes
from bvfs.model.records import PackState
from bvfs.stores.protocol import ObjectExists, StoreUnavailable
from bvfs.upkeep.backup.archive import (
    FORMAT,
    OWNER,
    Archive,
    ArchiveListing,
    Head,
    Parity,
    RecordPlace,
)
from bvfs.upkeep.backup.ownership import CLONED, LastBackup, Ownership

PART_BYTES = 8 * MIB
_SMALL_CHECKPOINT = 256 * KIB  # Segments may grow to this, however small their checkpoint.
_MANY_CHANGES = 3000  # A segment of so many is larger than a small checkpoint.
_MOST_SEGMENTS = 490  # So that one page of a listing shows them all, with their spares.


class CommitEnd(NamedTuple):
    """What cannot be read later about the end of a commit."""

    seq: int
    time: int
    serial: int
    erasures: int
    small_tables: list[Batch]
    unstored: list[PackId]
    config: dict[str, Any]


def capture(rows: Rows, config: dict[str, Any] | None = None) -> CommitEnd:
    """`rows` must show one commit throughout."""
    seq = rows.head()
    return CommitEnd(
        seq,
        rows.change(seq).time,
        counters.value(rows, counters.SERIAL),
        counters.value(rows, counters.ERASURES),
        replication.small_tables(rows),
        chunks.packs_in_state(rows, PackState.WRITING),
        config or {},
    )


def owes_checkpoint(standing: LastBackup, erasures: int) -> bool:
    stored = standing.erasures, standing.schema, standing.format
    return stored != (erasures, len(schema.MIGRATIONS), FORMAT)


def back_up(
    ownership: Ownership, rows: Rows, moment: CommitEnd, verify: Callable[[], None] = lambda: None
) -> bool:
    """Make a moment recoverable. It must be durable, and its unstored packs must be stored by now.

    The catalog may be written meanwhile. Returns False, having changed nothing that counts, if an
    erasure has spoilt the moment. After a checkpoint, all that came before it is deleted,
    so `verify` is called first, and raises unless the catalog is sound.
    """
    listing, last = ownership.confirm()
    archive, standing, places = ownership.archive, ownership.standing, listing.places
    if last and (last.seq > moment.seq or not _has_time(rows, last)):
        raise ownership.displace(CLONED)
    token = ownership.new_token(last)
    if owes_checkpoint(standing, moment.erasures) or not _may_extend(ownership, listing, last):
        last = None
    elif last and moment.seq - last.seq > max(last.seq, _MANY_CHANGES):
        last = None  # A segment would outgrow its checkpoint, and be written again as the next.
    latest = max([RecordPlace(standing.epoch, standing.number), *places])
    place = RecordPlace(standing.epoch, latest.number + 1)
    if last is None:
        verify()
        ownership.declare()
    after, serial = (last.seq, last.serial) if last else (0, -1)
    batches = chain(
        replication.changed_rows(rows, after, moment.seq),
        replication.added_packs(rows, serial, moment.serial),
        moment.small_tables,
    )
    parity = Parity()
    with _undone_if_full(archive, place, token):
        archive.put_parts(place, token, _parts(batches), parity)
    sizes = parity.sizes
    if counters.value(rows, counters.ERASURES) != moment.erasures:
        return False
    head = Head(
        token=token,
        schema=len(schema.MIGRATIONS),
        base=last.base if last else place.number,
        after=after,
        seq=moment.seq,
        time=moment.time,
        serial=moment.serial,
        parts=len(sizes),
        base_bytes=last.base_bytes if last else sum(sizes),
        segment_bytes=last.segment_bytes + sum(sizes) if last else 0,
        config=moment.config,
    )
    try:
        with _undone_if_full(archive, place, token):
            archive.put_head(place, head, parity)
    except ObjectExists:
        ownership.confirm()
        return False  # An earlier try of this vault's arrived late.
    # Whoever takes over from here on finds this head, so only now may the work be called stored.
    ownership.confirm()
    if last is None:
        archive.keep_only(place, head)
    made = {"schema": head.schema, "format": FORMAT, "time": time.time_ns()}
    ownership.note(number=place.number, seq=head.seq, erasures=moment.erasures, **made)
    return True


@contextmanager
def _undone_if_full(archive: Archive, place: RecordPlace, token: str) -> Iterator[None]:
    """Parts with no head would take the room that the next try needs."""
    try:
        yield
    except StoreUnavailable as error:
        if error.errno == errno.ENOSPC and place not in archive.places():
            for part in list(archive.store.list(place.part_key(token, 0).rpartition("-")[0])):
                archive.store.delete(part.key)
        raise


def is_whole(ownership: Ownership, listing: ArchiveListing, last: Head | None) -> bool:
    """Whether the owner and the heads since the last checkpoint are all there, with spares."""
    if last is None or listing.places[-1].key in ownership.archive.bypassed:
        return False
    standing = ownership.standing
    numbers = range(last.base, max(listing.places[-1].number, standing.number) + 1)
    return all(
        listing.has_both(RecordPlace(standing.epoch, number)) for number in (OWNER, *numbers)
    )


def _has_time(rows: Rows, head: Head) -> bool:
    """The change is read once, since it may be forgotten at any instant."""
    if known := journal.forgotten(change := rows.change(head.seq)):
        return known.first_time <= head.time <= known.time
    return head.time == change.time or (
        head.schema == 1 and head.time == clocks.time_in_format_1(rows, head.seq)
    )


def _may_extend(ownership: Ownership, listing: ArchiveListing, last: Head | None) -> bool:
    return (
        last is not None
        and listing.places[-1].number - last.base < _MOST_SEGMENTS
        and last.segment_bytes <= max(last.base_bytes, _SMALL_CHECKPOINT)
        and is_whole(ownership, listing, last)
    )


def _parts(batches: Iterable[Batch]) -> Iterator[list[bytes]]:
    part: list[bytes] = []
    size = 0
    for batch in batches:
        if size >= PART_BYTES:
            yield part
            part, size = [], 0
        part.append(to_bytes(batch))
        size += len(part[-1])
    yield part
